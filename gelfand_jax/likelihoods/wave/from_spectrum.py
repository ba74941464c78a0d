"""The ND map of a complete spectrum as wave data, with the spectrum's noise carried into it."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import dense, kernel, pytree, to_host, xp
from ...core.tracing import mapped
from ...data.kinds import Data, measured
from ...estimation.blocks import Parameters
from ...estimation.likelihood import Comparison, KnownNoise, Term, TermFit
from ...estimation.noise import Noise, Scales, level_of
from ...estimation.objective import total
from ...estimation.unknowns import Vector
from ...explicit.evident_noise import evident_noise, noise_draw, rescaled
from ...explicit.verify import forward_check, misses_eigenvalues
from ...forward.modes import Modes
from ...forward.nd import Kernel, delayed_kernel, modal_history
from ...forward.spectrum import Spectrum
from ...forward.wave import Signals
from ...graph.condensation import Wiring, condense
from ...graph.operators import Matrices
from .echoes import Echoes, Part
from .likelihood import WaveStage
from .time_stepping import TimeSteppingLikelihood

Histories = Float[Array, "steps modes"]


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
    judges_own_noise: ClassVar[bool] = True

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Signals
    ) -> None:
        """None: the prediction is an ND map, which cannot be laid out as the user's modes."""

    def gains(self, parameters: Parameters) -> tuple[Float[Array, " b"], Float[Array, " b"]]:
        """A sensor's gain scales the mode shapes, which enter the ND map on both sides."""
        return xp.exp(parameters["sensor_gains"]), xp.exp(parameters["sensor_gains"])

    def scales(self, comparison: Comparison, stage: WaveStage) -> Scales:
        scales = super().scales(comparison, stage)
        return scales._replace(relative=0 * scales.relative + scales.additive)

    def correlation(self, fit: TermFit, noise: Noise) -> None:
        """The noise of a spectrum is itself correlated in time."""

    def known_noise(self, term: Term, x: Vector) -> KnownNoise:
        parameters = term.unknowns.parameters(x)
        network = condense(self.wiring, parameters["springs"])
        trace = self.gains(parameters)[0][:, None] * network.trace
        matrices = Matrices(network.stiffness, trace, self.boundary_mu)
        mu = xp.exp(parameters["log_mu"])
        variances = rescaled(evident_noise(matrices, self.spectrum), self.given)
        misfit, flags = to_host(forward_check(matrices, self.spectrum, mu, variances, self.given))

        def signals(*arrays: Array) -> Signals:
            T = self.source.shape[1] // 2 - 1
            return as_signals(delayed_kernel(self.boundary_mu, Modes(*arrays), self.dt, T))

        def draw(index: Any) -> Signals:
            change = noise_draw(self.spectrum, variances, index)
            return jax.jvp(signals, measured(self.spectrum), change)[1]

        def pulls(count: int) -> Float[Array, "count p"] | None:
            if (echoes := self.echoes(term, x)) is None:
                return None
            (eigenvalues, shapes), unknowns = measured(self.spectrum), term.unknowns
            weights = term.stage.taper * term.weights**2 * self.boundary_mu[:, None, None]
            histories = _histories(eigenvalues, self.dt, self.source)
            rows = _pulls_of_values(echoes, weights, shapes, *histories)

            def pull(index: Any) -> Float[Array, " n"]:
                pairs = zip(rows, noise_draw(spectrum, variances, index), strict=True)
                return total([row @ change.ravel() for row, change in pairs])

            spectrum = to_host(self.spectrum)
            found = mapped(pull, np.arange(count))
            return found if unknowns.are_log_weights else found @ unknowns.jacobian(x)["log_mu"]

        refutes = partial(misses_eigenvalues, matrices, self.spectrum, mu, variances)
        return KnownNoise(misfit, level_of(to_host(variances)), flags, draw, refutes, pulls)


@kernel
def _histories(
    eigenvalues: Float[Array, " modes"], dt: Array, signals: Signals
) -> tuple[Histories, Histories]:
    """The factor on each mode at each time of such signals, and its slope in the eigenvalue."""

    def history(eigenvalues: Array) -> Histories:
        modes = Modes(eigenvalues, jnp.ones((len(eigenvalues), 1)))
        return jnp.pad(modal_history(modes, dt, signals.shape[1] - 1)[..., 0], ((1, 0), (0, 0)))

    return jax.jvp(history, (eigenvalues,), (jnp.ones_like(eigenvalues),))


@dense
def _pulls_of_values(
    echoes: Echoes,
    weights: Signals,
    shapes: Float[Array, "modes b"],
    histories: Histories,
    slopes: Histories,
) -> tuple[Float[Array, "n modes"], Float[Array, "n modes*b"]]:
    """The derivative of J' (weights * signals) in the eigenvalues and in the shapes F, where the
    signals at each time are F' diag(history) F."""
    (modes, b), n = shapes.shape, echoes.forces.shape[1]

    def share(part: Part, time: Any) -> tuple[Array, Array]:
        both_sides = (part + part.transpose(0, 2, 1)).reshape(n * b, b)
        on_modes = (both_sides @ shapes.T).reshape(n, b, modes)
        forms = xp.einsum("xzj,zj->xj", on_modes, shapes.T) / 2
        on_modes *= histories[time][None, None]
        return forms * slopes[time][None], on_modes

    zero = xp.zeros((n, modes)), xp.zeros((n, b, modes))
    of_eigenvalues, of_shapes = echoes.total(share, weights, zero)
    return of_eigenvalues, of_shapes.transpose(0, 2, 1).reshape(n, -1)
