"""Pairing a model's modes with the measured ones, in order, sign and scale.

Modes with nearly equal eigenvalues form a cluster. Any basis of a cluster is as good as another,
so it is rotated to match the measured shapes.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import TINY, dense, xp
from ...core.derivatives import polar_factor, same_cluster
from ...core.linalg import solve_positive
from ...core.tracing import either, frozen, loop
from ...estimation.likelihood import Comparison
from ...forward.modes import Modes, eigenpairs
from ...graph.operators import Matrices
from .table import ModeTable

# Degrees of freedom of the Student cost on shapes: a mode that is rotated within its cluster
# has a very wrong shape, and must still pair by its eigenvalue.
SHAPE_TAIL = 6.0
# The assignment of modes stops after this many rounds of exchanges, even if it could still gain.
MOST_EXCHANGES = 50
# A `shift_cost` that keeps the modes in their order.
NO_SHIFTS = 1e100


class Rules(NamedTuple):
    """How to pair.

    Attributes:
        active: How many of the measured modes are compared, from the lowest.
        first: The place in the model's list at which the measured list is expected to begin.
        shift_cost: What it costs a mode to stand one place from where it is expected.
        order: The pairing to start from, as in `Pairing`.
        variances: How far each measured value may be off.
        tolerance: The relative gap below which neighbouring modes of the model form a cluster.
    """

    active: Int[Array, ""]
    first: Int[Array, ""]
    shift_cost: Float[Array, ""]
    order: Int[Array, " n"]
    variances: Float[Array, "k columns"]
    tolerance: Float[Array, " gaps"]


class Pairing(NamedTuple):
    """How the model's modes correspond to the measured ones.

    Attributes:
        vectors: The model's modes as orthonormal columns, sqrt(mu) phi.
        together: Which of the model's modes share a cluster.
        order: Measured mode j is paired with the model's mode `order[j]`. Unpaired ones come last.
        turn: Row j mixes the model's modes into the prediction of measured mode j. It holds just a
            sign, or in a cluster a row of a rotation.
        units: The factor that brings each predicted shape to the scale of the measured one.
        used: Which values are compared.
    """

    model: Modes
    vectors: Float[Array, "n n"]
    together: Bool[Array, "n n"]
    order: Int[Array, " n"]
    turn: Float[Array, "k n"]
    units: Float[Array, " k"]
    used: Bool[Array, "k columns"]

    @property
    def slots(self) -> Int[Array, " k"]:
        return self.order[: len(self.turn)]

    @property
    def near(self) -> Bool[Array, "k k"]:
        """Which measured modes share a cluster."""
        return xp.take(xp.take(self.together, self.slots, 0), self.slots, 1)


@dense
def compare_modes(
    matrices: Matrices, log_mu: Float[Array, " n"], table: ModeTable, rules: Rules
) -> Comparison:
    return paired(*eigenpairs(matrices, xp.exp(log_mu), rules.tolerance), table, rules)


def paired(
    model: Modes, vectors: Float[Array, "vertices n"], table: ModeTable, rules: Rules
) -> Comparison:
    together = same_cluster(model.eigenvalues, rules.tolerance)
    k = len(table.values)
    present = xp.arange(k) < rules.active
    order = _assign(_costs(*frozen((model, table)), present, rules), rules.order)
    chosen = (order[:k, None] == xp.arange(len(order))[None, :]).astype(float)

    # A cluster has a basis to compare only at the sensors where all its modes were measured.
    seen = present[:, None] & table.measured[:, 1:]
    members = together[order[:k]].astype(float)
    near = members @ chosen.T
    shaped = near @ seen.astype(float) == members.sum(axis=1, keepdims=True)
    shapes, measured = shaped * (chosen @ model.values), shaped * table.shapes

    near = (near > 0) & shaped.any(axis=1, keepdims=True)
    # The basis is fitted under the cluster's pooled weights. A lone mode needs only its sign.
    pooled = near.astype(float) @ rules.variances[:, 1:] + TINY
    relative = pooled / pooled.mean(axis=1, keepdims=True)
    weights = xp.where(near.sum(axis=1, keepdims=True) > 1, relative**-0.5, 1)
    rotation = either(
        (near.sum(axis=1) > 1).any(),
        lambda: _rotation(weights * measured, weights * shapes, near, table.normalised),
        lambda: xp.diag(xp.where((measured * shapes).sum(axis=1) < 0, -1.0, 1.0)),
    )
    turn, units = rotation @ chosen, xp.ones(k)
    turned = turn @ model.values
    if not table.normalised:
        own, other = ((table.measured[:, 1:] * x**2).sum(axis=1) for x in (table.shapes, turned))
        units = frozen(xp.where(own > 0, xp.sqrt(own / (other + TINY)), 1))
    eigenvalues = (turn * model.times_eigenvalues(turn.T).T).sum(axis=1)
    predicted = xp.column_stack([eigenvalues, units[:, None] * turned])
    used = xp.column_stack([present, shaped])
    pairing = Pairing(model._replace(coupling=None), vectors, together, order, turn, units, used)
    return Comparison(predicted, xp.where(used, predicted - table.values, 0), pairing)


def _costs(
    model: Modes, table: ModeTable, present: Bool[Array, " k"], rules: Rules
) -> Float[Array, "k n"]:
    """The cost of pairing each measured mode with each of the model's, in chi-squared."""
    overlap = xp.abs(table.shapes @ model.values.T)
    own = (table.shapes**2).sum(axis=1, keepdims=True)
    other = table.measured[:, 1:].astype(float) @ (model.values**2).T
    if not table.normalised:
        overlap, other = overlap * xp.sqrt(own / (other + TINY)), own
    # The second term keeps the rounding of this difference from deciding on exact data.
    variance = rules.variances[:, 1:].mean(axis=1, keepdims=True) + 1e-14 * own + TINY
    distance = xp.maximum(own + other - 2 * overlap, 0) / variance
    shift = (table.eigenvalues[:, None] - model.eigenvalues[None, :]) ** 2
    fit = shift / rules.variances[:, :1] + SHAPE_TAIL * xp.log1p(distance / SHAPE_TAIL)
    rows, places = xp.indices(fit.shape)
    displacement = xp.abs(places - rows - rules.first)
    # A mode that is not compared yet has a tiny cost, so it gives way to any mode that is.
    return xp.where(present[:, None], fit + rules.shift_cost * displacement, 1e-6 * displacement)


def _assign(costs: Float[Array, "k n"], order: Int[Array, " n"]) -> Int[Array, " n"]:
    """Improve the pairing by exchanges, until none lowers the cost. A round makes many at once, so
    from a fair start it takes only a few."""
    index = xp.arange(len(order))
    costs = xp.pad(costs, ((0, len(order) - len(costs)), (0, 0)))

    def exchange(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, _, rounds = state
        table = costs[:, order]
        change = table - xp.diag(table)[:, None]
        change = change + change.T
        partner = xp.argmin(change, axis=1)
        agreed = (partner[partner] == index) & (change.min(axis=1) < -1e-9)
        return order[xp.where(agreed, partner, index)], agreed.any(), rounds + 1

    start = (order, xp.array(True), xp.array(0))
    return loop(lambda s: s[1] & (s[2] < MOST_EXCHANGES), exchange, start)[0]


def _rotation(
    measured: Float[Array, "k b"],
    shapes: Float[Array, "k b"],
    near: Bool[Array, "k k"],
    normalised: bool,
) -> Float[Array, "k k"]:
    """The rotation within each cluster that brings the shapes nearest to the measured ones."""
    cross, identity = xp.where(near, measured @ shapes.T, 0), xp.eye(len(near))
    if not normalised:
        # Each measured mode is scaled so that its coefficients in its cluster have unit length.
        gram = xp.where(near, shapes @ shapes.T, 0)
        ridge = xp.diag(1e-13 * near.astype(float) @ xp.diag(gram) + 1e-200)
        squares = (solve_positive(gram + ridge, cross.T) ** 2).sum(axis=0)
        cross = cross / xp.sqrt(xp.where(squares > 0, squares, 1))[:, None]
    # Each cluster is brought to unit size, so that faint ones keep their digits in the SVD.
    sizes = near.astype(float) @ frozen(xp.abs(cross).sum(axis=0))
    balanced = cross / (sizes[:, None] + TINY) + identity * xp.where(sizes > 0, 1e-13, 1)[:, None]
    return xp.where(near | (identity > 0), polar_factor(balanced), 0)
