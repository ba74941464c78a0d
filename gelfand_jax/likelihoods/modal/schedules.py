"""The starts of a fit to modes, each with its continuation schedule."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import xp
from ...estimation.blocks import Parameters
from ...estimation.likelihood import Schedule, Start
from ...estimation.unknowns import Unknowns
from ...graph.graph import Graph
from ...graph.marching import marching_plan
from .pairing import NO_SHIFTS, Rules
from .starts import Placings, from_equations, placings, stripped
from .table import ModeTable

if TYPE_CHECKING:
    from .likelihood import ModalLikelihood

# In the early stages, a prior holds log mu to within about this of where it began.
EARLY_PRIOR_STD = 0.3
# A schedule that adds the modes in stages begins with this many.
FIRST_MODES = 3
# A list may be a band from the middle of the spectrum, so this many other places are tried for it.
OTHER_PLACES = 3
# The eigen-equations give a start only if this share of the vertices is watched.
WATCHED_SHARE = 0.5
# They take a dense solve for each mode, which is allowed up to this many operations in all.
EQUATION_WORK = 1e10
# The relative error to expect of an eigenvalue, for weights that may be far off.
FAR_ERROR = 0.2
# The same for weights that are already roughly right.
NEAR_ERROR = 0.03
# The relative error to expect of a shape at first.
SHAPE_ERROR = 0.14
# Modes within this relative gap may at first have mixed.
FIRST_TOLERANCE = 0.005
# The cost in chi-squared of pairing a mode one place from where a list without gaps would have it.
# Without shapes a gap cannot be told from a wrong weight, so none is allowed.
SHIFT_COST = 1.0
# The number of the resolvent's schedule that fits all the spectrum, in ever narrower bands.
SHARPENING = 0
# The number of its schedule that takes in ever more of the spectrum.
WIDENING = 1


class ModalSchedule(NamedTuple):
    """
    Attributes:
        place: Where the lowest measured mode is expected in the model's list.
        keeps_place: Whether that holds even if an earlier descent found another.
        grows: Whether the modes are added a few at a time.
        is_rough: Whether the start may be far off.
        is_direct: Whether the start is a step away from a minimum.
        learnt: The variances of the eigenvalues at that minimum, or zeros.
    """

    place: Int[Array, ""]
    keeps_place: Bool[Array, ""]
    grows: Bool[Array, ""]
    is_rough: Bool[Array, ""]
    is_direct: Bool[Array, ""]
    learnt: Float[Array, " k"]

    def informed(self, rules: Rules) -> "ModalSchedule":
        """The schedule, with the place and the variances that an earlier descent ended on.

        Additive noise can shuffle the lowest eigenvalues. A start near a minimum would pair them
        wrongly, and give up, if it did not keep their variances.
        """
        place = xp.where(self.keeps_place, self.place, rules.first)
        return self._replace(place=place, learnt=self.is_direct * rules.variances[:, 0])

    def first_rules(self, table: ModeTable, list_length: int) -> Rules:
        count, eigenvalues = len(table.values), xp.abs(table.eigenvalues)
        active = xp.where(self.grows, min(FIRST_MODES, count), count)
        sizes = xp.maximum(eigenvalues, 0.1 * xp.take(eigenvalues, active // 2)) + 1e-100
        of_eigenvalues = (xp.where(self.is_rough, FAR_ERROR, NEAR_ERROR) * sizes) ** 2
        shapes = (table.shapes**2).mean(axis=1)
        if table.normalised:
            shapes = (shapes + shapes.mean()) / 2
        of_shapes = SHAPE_ERROR**2 * xp.broadcast_to(shapes[:, None], table.shapes.shape)
        return Rules(
            active=active,
            first=self.place,
            shift_cost=xp.where(table.measured[:, 1:].any(), SHIFT_COST, NO_SHIFTS),
            order=(xp.arange(list_length) + self.place) % list_length,
            variances=xp.column_stack([xp.maximum(of_eigenvalues, self.learnt), of_shapes]),
            tolerance=xp.full(list_length - 1, FIRST_TOLERANCE),
        )


def schedule_of(
    likelihood: "ModalLikelihood",
    surrogate: int | None = None,
    *,
    place: Any = None,
    grows: bool = False,
    is_rough: bool = False,
    is_direct: bool = False,
) -> Schedule:
    flags = map(xp.asarray, (place is not None, grows, is_rough or grows, is_direct))
    place = likelihood.place if place is None else place
    own = ModalSchedule(place, *flags, learnt=xp.zeros(len(likelihood.table.values)))  # pyright: ignore[reportCallIssue]
    return Schedule(surrogate, own)


def placed(likelihood: "ModalLikelihood", nominal: Parameters, log_mu: Array) -> Placings:
    """How well the measured modes match those of these weights, at each place in their list."""
    return placings(likelihood.modes(nominal | {"log_mu": log_mu}), likelihood.table)


def plain_weights(
    likelihood: "ModalLikelihood", nominal: Parameters, log_mu: Float[Array, " n"]
) -> Float[Array, " n"]:
    """These log weights, raised or lowered together until their modes match the measured ones."""
    return log_mu + xp.take(placed(likelihood, nominal, log_mu).shifts, likelihood.place)


def starts(
    likelihood: "ModalLikelihood", graph: Graph, unknowns: Unknowns, guess: Array | None
) -> list[Start]:
    """The starts that these data allow, the likeliest first."""
    nominal, table, schedule = unknowns.nominal, likelihood.table, partial(schedule_of, likelihood)
    (count, b), n = table.shapes.shape, len(nominal["log_mu"])
    uniform = placed(likelihood, nominal, xp.zeros(n))

    def constant(place: Any = likelihood.place) -> Array:
        return xp.zeros(n) + xp.take(uniform.shifts, place)

    def like_the_stiffness() -> Array:
        diagonal = likelihood.stiffness_diagonal(nominal)
        return plain_weights(likelihood, nominal, xp.log(xp.where(diagonal > 0, diagonal, 1)))

    def by_stripping() -> Array:
        return stripped(likelihood.matrices(nominal), table.modes, marching_plan(graph), constant())

    def by_equations() -> Array:
        return from_equations(likelihood.matrices(nominal), table, constant())

    found = [
        Start("from a constant, adding modes in stages", constant, schedule(grows=True)),
        Start(
            "from the stiffness, adding modes in stages",
            like_the_stiffness,
            schedule(grows=True),
            from_afar=False,
        ),
    ]
    if likelihood.surrogate() is not None:
        # Where values are missing the resolvent is only rough, so it then comes second.
        at = 0 if likelihood.is_complete else 1
        found[at:at] = [
            Start("from a constant, through bands", constant, schedule(SHARPENING)),
            Start("from a constant, through widening bands", constant, schedule(WIDENING)),
        ]
    if likelihood.is_complete:
        found[3:3] = [
            Start("from layer stripping", by_stripping, schedule(), from_afar=False),
            Start(
                "from layer stripping, through bands",
                by_stripping,
                schedule(SHARPENING),
                from_afar=False,
            ),
        ]
    if likelihood.has_shapes and b >= WATCHED_SHARE * n and count * n**3 < EQUATION_WORK:
        equated = Start(
            "from the eigen-equations", by_equations, schedule(is_rough=True), from_afar=False
        )
        found.insert(0 if b >= n and not likelihood.is_complete else 2, equated)
    places = np.arange(len(uniform.shifts))
    others = xp.argsort(xp.where(places == likelihood.place, np.inf, uniform.mismatches))
    for k in range(min(OTHER_PLACES, len(places) - 1) * likelihood.has_shapes):
        as_band = partial(constant, others[k]), schedule(place=others[k], grows=True)
        found.append(Start("from a constant, as a band of modes", *as_band, from_afar=False))
    if guess is not None:
        found.insert(0, Start("from the given start", lambda: guess, schedule(), from_afar=False))
    return found
