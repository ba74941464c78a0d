"""Weights from which the wave scheme can start."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.arrays import kernel, to_host, xp
from ...core.tracing import loop
from ...forward.noise import rms
from ...forward.stability import vertex_stiffness
from ..fit.unknowns import Parameters, Unknowns, Vector
from .filters import filtered

if TYPE_CHECKING:
    from .model import WaveModel

# The first lift is this share of the way to weights that are surely stable.
FIRST_LIFT = 1 / 64
# The best constant is judged on this much of the band and of the record. It is sought on a grid
# of so many levels, twice, from a little below the stable floor to far above it.
BAND_SHARE, RECORD_SHARE, LEVELS, BELOW_FLOOR, ABOVE_FLOOR = 1 / 32, 0.15, 17, 2.0, 12.0


def log_stiffness(model: "WaveModel", parameters: Parameters) -> Float[Array, " n"]:
    return xp.log(to_host(vertex_stiffness(model.network(parameters), model.stencil)) + 1e-300)


def _stable_floor(model: "WaveModel", parameters: Parameters) -> Float[Array, " n"]:
    """By Gershgorin's theorem, with a little to spare."""
    return xp.log(0.51 * model.step**2) + log_stiffness(model, parameters)


def stabilised(model: "WaveModel", unknowns: Unknowns, x: Vector) -> Vector:
    """Raise the lightest weights just until the step is stable."""

    def is_unstable(state: tuple[Array, Vector]) -> Array:
        share, x = state
        return (share <= 1) & (model.courant(unknowns.parameters(x)) >= 4)

    def lift(state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        share, x = state
        parameters = unknowns.parameters(x)
        shortfall = xp.maximum(_stable_floor(model, parameters) - parameters.log_mu, 0)
        # A group rises by the mean over those of its vertices that need to.
        needed = unknowns.by_group(shortfall) / (unknowns.by_group(shortfall > 0) + 1e-300)
        raised = x + share * xp.pad(needed, (0, len(x) - len(needed)))
        return 2 * share, unknowns.clipped(raised)

    return loop(is_unstable, lift, (xp.asarray(FIRST_LIFT), x))[1]


@kernel
def best_constant(model: "WaveModel", unknowns: Unknowns) -> Float[Array, " n"]:
    """The constant that best explains the early, low-passed data; raised where unstable."""
    nominal, width = unknowns.nominal, jnp.asarray(BAND_SHARE * model.source.shape[1])
    source, target, taper = filtered(
        model.source, model.observed, width, jnp.asarray(RECORD_SHARE), jnp.asarray(False)
    )
    floor, instant = _stable_floor(model, nominal), model.instant(nominal, source)

    def at(level: Array) -> Array:
        return jnp.where(unknowns.owner >= 0, jnp.maximum(level, floor), nominal.log_mu)

    def error(level: Array) -> Array:
        predicted = model.predict(nominal._replace(log_mu=at(level)), source)
        # Over both sizes, or a huge mass that barely moves would beat one slightly out of phase.
        waves, data = taper * (predicted - instant), taper * (target - instant)
        return rms(waves - data) / jnp.hypot(rms(waves), rms(data))

    def zoom(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        levels = jnp.linspace(*span, LEVELS)
        best, gap = levels[jnp.nanargmin(jax.lax.map(error, levels))], levels[1] - levels[0]
        return (best - gap, best + gap), None

    span = jnp.median(floor) - BELOW_FLOOR, floor.max() + ABOVE_FLOOR
    low, high = jax.lax.scan(zoom, span, length=2)[0]
    return at((low + high) / 2)
