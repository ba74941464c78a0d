"""The ND map of a complete spectrum as wave data, with the spectrum's noise carried into it."""

from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Float

from ...core.arrays import pytree, to_host, xp
from ...data.kinds import Data, measured
from ...estimation.likelihood import Comparison, KnownNoise, Term, TermFit
from ...estimation.noise import Noise, Scales, level_of
from ...estimation.parameters import Parameters, Vector
from ...explicit.evident_noise import evident_noise, noise_draw, rescaled
from ...explicit.verify import forward_check, misses_eigenvalues
from ...forward.modes import Modes
from ...forward.nd import Kernel, delayed_kernel
from ...forward.spectrum import Spectrum
from ...forward.wave import Signals
from ...graph.condensation import Wiring, condense
from ...graph.operators import Matrices
from .likelihood import WaveStage
from .time_stepping import TimeSteppingLikelihood


def as_signals(kernel: Kernel, instant: bool = False) -> Signals:
    """The responses to impulses at t = 1, with or without the term at lag 0."""
    first = 0 if instant else 1
    return xp.pad(to_host(kernel)[first:], ((first + 1, 0), (0, 0), (0, 0))).transpose(2, 0, 1)


@pytree
class SpectralWaveLikelihood(TimeSteppingLikelihood):
    """`given` is the stated noise of the spectrum, or NaN."""

    wiring: Wiring
    spectrum: Spectrum
    given: Float[Array, ""]

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Signals
    ) -> None:
        """None: the prediction is an ND map, which cannot be laid out as the user's modes."""

    def gains(self, parameters: Parameters) -> tuple[Float[Array, " b"], Float[Array, " b"]]:
        """A sensor's gain scales the mode shapes, which enter the ND map on both sides."""
        return xp.exp(parameters.sensor_gains), xp.exp(parameters.sensor_gains)

    def scales(self, comparison: Comparison, stage: WaveStage) -> Scales:
        scales = super().scales(comparison, stage)
        return scales._replace(relative=0 * scales.relative + scales.additive)

    def correlation(self, fit: TermFit, noise: Noise) -> None:
        """The noise of a spectrum is itself correlated in time."""

    def known_noise(self, term: Term, x: Vector) -> KnownNoise:
        parameters = term.unknowns.parameters(x)
        network = condense(self.wiring, parameters.springs)
        trace = self.gains(parameters)[0][:, None] * network.trace
        matrices = Matrices(network.stiffness, trace, self.boundary_mu)
        mu = xp.exp(parameters.log_mu)
        variances = rescaled(evident_noise(matrices, self.spectrum), self.given)
        misfit, flags = to_host(forward_check(matrices, self.spectrum, mu, variances, self.given))

        def signals(*arrays: Array) -> Signals:
            T = self.source.shape[1] // 2 - 1
            return as_signals(delayed_kernel(self.boundary_mu, Modes(*arrays), self.dt, T))

        def draw(index: Any) -> Signals:
            change = noise_draw(self.spectrum, variances, index)
            return jax.jvp(signals, measured(self.spectrum), change)[1]

        refutes = partial(misses_eigenvalues, matrices, self.spectrum, mu, variances)
        return KnownNoise(misfit, level_of(to_host(variances)), flags, draw, refutes)
