"""The ND map of a complete spectrum as wave data, with the spectrum's noise carried into it."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Float, Int

from ...core.arrays import pytree, to_host, xp
from ...forward.modes import Modes
from ...forward.nd import Kernel, delayed_kernel
from ...forward.noise import measured
from ...forward.spectrum import Spectrum
from ...forward.wave import Signals
from ...graph.condensation import Wiring, condense, wiring_of
from ...graph.graph import Graph
from ...graph.operators import Matrices
from ..explicit.evident_noise import evident_noise, noise_draw, rescaled
from ..explicit.verify import forward_check, misses_eigenvalues
from ..fit.model import Comparison, Fit, KnownNoise, Objective
from ..fit.noise import Noise, Scales, level_of
from ..fit.unknowns import Parameters, Vector
from .model import WaveStage
from .scheme_model import SchemeModel


def as_signals(kernel: Kernel, instant: bool = False) -> Signals:
    """The responses to impulses at t = 1, with or without the term at lag 0."""
    first = 0 if instant else 1
    return xp.pad(to_host(kernel)[first:], ((first + 1, 0), (0, 0), (0, 0))).transpose(2, 0, 1)


@pytree
class SpectralWaveModel(SchemeModel):
    """`given` is the stated noise of the spectrum, or NaN."""

    wiring: Wiring
    spectrum: Spectrum
    given: Float[Array, ""]

    def rewired(self, graph: Graph) -> SchemeModel:
        return replace(super().rewired(graph), wiring=wiring_of(graph._topology))

    def gains(self, parameters: Parameters) -> tuple[Float[Array, " b"], Float[Array, " b"]]:
        return xp.exp(parameters.sensor_gains), xp.exp(parameters.sensor_gains)

    def scales(self, comparison: Comparison, stage: WaveStage) -> Scales:
        scales = super().scales(comparison, stage)
        return scales._replace(relative=0 * scales.relative + scales.additive)

    def own_flags(self, objective: Objective, fit: Fit, noise: Noise) -> Int[Array, ""]:
        return self.instability(objective, fit)

    def known_noise(self, objective: Objective, x: Vector) -> KnownNoise:
        parameters = objective.unknowns.parameters(x)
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
