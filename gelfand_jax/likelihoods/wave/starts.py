"""Weights from which the wave scheme can start."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.tracing import loop
from ...estimation.parameters import Parameters, Unknowns, Vector
from ..levels import best_level, disagreement

if TYPE_CHECKING:
    from .likelihood import WaveLikelihood
    from .time_stepping import TimeSteppingLikelihood

# The first lift is this share of the way to weights that are surely stable.
FIRST_LIFT = 1 / 64
# The best constant is judged on this much of the band and of the record. It is sought on a grid
# of so many levels, twice, from a little below the stable floor to far above it.
BAND_SHARE, RECORD_SHARE, LEVELS, BELOW_FLOOR, ABOVE_FLOOR = 1 / 32, 0.15, 17, 2.0, 12.0
IMMOVABLE = 40.0
# A long record has a narrow minimum, and takes more levels.
MANY_LEVELS = 33


def stable_floor(model: "WaveLikelihood", parameters: Parameters) -> Float[Array, " n"]:
    """By Gershgorin's theorem, with a little to spare."""
    rate = xp.maximum(parameters.spring_rates, 0).max(initial=0)
    return xp.log(0.51 * model.step * (model.step + 2 * rate)) + model.log_stiffness(parameters)


def stabilised(model: "WaveLikelihood", unknowns: Unknowns, x: Vector) -> Vector:
    """Raise the lightest weights just until the step is stable."""

    def is_unstable(state: tuple[Array, Vector]) -> Array:
        share, x = state
        return (share <= 1) & (model.courant(unknowns.parameters(x)) >= 4)

    def lift(state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        share, x = state
        parameters = unknowns.parameters(x)
        shortfall = xp.maximum(stable_floor(model, parameters) - parameters.log_mu, 0)
        # A group rises by the mean over those of its vertices that need to.
        needed = unknowns.by_group(shortfall) / (unknowns.by_group(shortfall > 0) + 1e-300)
        raised = x + share * xp.pad(needed, (0, len(x) - len(needed)))
        return 2 * share, unknowns.clipped(raised)

    return loop(is_unstable, lift, (xp.asarray(FIRST_LIFT), x))[1]


def stable_constant(
    model: "TimeSteppingLikelihood", unknowns: Unknowns, share: float
) -> Float[Array, " n"]:
    """The constant that best explains this share of the data, low-passed; raised where unstable."""
    nominal, early = unknowns.nominal, [BAND_SHARE * model.source.shape[1], share, 2]
    if model.content is not None:
        early[::2] = next(iter(model.schedules().values()))[0, ::2]
    stage = model.stage(xp.array([early]), xp.asarray(0))
    floor = stable_floor(model, nominal)
    data = stage.taper * stage.target

    def at(level: Array) -> Array:
        return xp.where(unknowns.owner >= 0, xp.maximum(level, floor), nominal.log_mu)

    def missed(level: Array) -> Array:
        return model.compare(nominal._replace(log_mu=at(level)), stage).error

    # What is left with weights too heavy to move is the instant term, which says nothing of them.
    waves = -missed(floor.max() + IMMOVABLE) if model.instant != "none" or model.offsets else data
    low, high = xp.median(floor) - BELOW_FLOOR, floor.max() + ABOVE_FLOOR
    count = LEVELS if model.content is None else MANY_LEVELS
    return at(best_level(lambda x: disagreement(missed(x) + waves, waves), low, high, count))
