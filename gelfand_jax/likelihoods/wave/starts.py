"""Weights from which the wave scheme can start."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.tracing import loop
from ...estimation.blocks import Parameters
from ...estimation.unknowns import Unknowns, Vector
from ..levels import best_level, disagreement, matched

if TYPE_CHECKING:
    from .likelihood import WaveLikelihood
    from .time_stepping import TimeSteppingLikelihood

# Unstable weights are first raised this share of the way to surely stable ones; it then doubles.
FIRST_LIFT = 1 / 64
# The best constant is judged under a low-pass filter whose width is this share of the record.
BAND_SHARE = 1 / 32
# It is judged on this first share of the record.
RECORD_SHARE = 0.15
# It is sought on a grid of this many levels, and then on a finer one.
LEVELS = 17
# A long record has a narrow minimum, and takes this many levels instead.
MANY_LEVELS = 33
# The grid starts this far in log mu below the median of the stable floor.
BELOW_FLOOR = 2.0
# It ends this far above the floor's highest value.
ABOVE_FLOOR = 12.0
# Weights this far above the floor in log mu are too heavy to move at all.
IMMOVABLE = 40.0


def stable_floor(likelihood: "WaveLikelihood", parameters: Parameters) -> Float[Array, " n"]:
    """Log weights above which the step is stable, by Gershgorin's theorem with a small margin."""
    rate = xp.max(parameters.get("spring_rates", 0.0), initial=0)
    return xp.log(0.51 * likelihood.step * (likelihood.step + 2 * rate)) + likelihood.log_stiffness(
        parameters
    )


def stabilised(likelihood: "WaveLikelihood", unknowns: Unknowns, x: Vector) -> Vector:
    """Raise the lightest weights just until the step is stable."""

    def is_unstable(state: tuple[Array, Vector]) -> Array:
        share, x = state
        return (share <= 1) & (likelihood.courant(unknowns.parameters(x)) >= 4)

    def lift(state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        share, x = state
        parameters = unknowns.parameters(x)
        shortfall = xp.maximum(stable_floor(likelihood, parameters) - parameters["log_mu"], 0)
        needed = unknowns.weights.rise_for(shortfall)
        raised = x + share * xp.pad(needed, (0, len(x) - len(needed)))
        return 2 * share, unknowns.clipped(raised)

    return loop(is_unstable, lift, (xp.asarray(FIRST_LIFT), x))[1]


def stable_constant(
    likelihood: "TimeSteppingLikelihood", unknowns: Unknowns, share: float
) -> Float[Array, " n"]:
    """The constant that best explains this share of the data, low-passed; raised where unstable."""
    nominal, early = unknowns.nominal, [BAND_SHARE * likelihood.source.shape[1], share, 2]
    if likelihood.content is not None:
        early[::2] = next(iter(likelihood.schedules().values()))[0, ::2]
    stage = likelihood.stage(xp.array([early]), xp.asarray(0))
    floor = stable_floor(likelihood, nominal)
    data = stage.taper * stage.target

    def at(level: Array) -> Array:
        return unknowns.weights.where_free(xp.maximum(level, floor))

    def missed(level: Array) -> Array:
        return likelihood.compare(nominal | {"log_mu": at(level)}, stage).error

    # What is left with weights too heavy to move is the instant term, which says nothing of them.
    waves = (
        -missed(floor.max() + IMMOVABLE)
        if likelihood.instant != "none" or likelihood.trends is not None
        else data
    )
    low, high = xp.median(floor) - BELOW_FLOOR, floor.max() + ABOVE_FLOOR
    count = LEVELS if likelihood.content is None else MANY_LEVELS

    def error(level: Array) -> Array:
        return disagreement(matched(missed(level) + waves, waves, unknowns.has_free_scale), waves)

    return at(best_level(error, low, high, count))
