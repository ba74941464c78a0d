"""Error bars for a problem whose Jacobian is too large to form: refit draws of the noise.

Only the products with the Jacobian are compiled. On the CPU the loops run on the host, where Ctrl-C
and a time limit can end them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import TINY, kernel, set_in_place, to_device, to_host, xp
from ..core.signs import random_signs
from ..core.tracing import choose, is_traced, loop, mapped
from .noise import Table
from .objective import Objective
from .progress import SILENT, Pulse
from .unknowns import Vector

# The draws together hold about this many values, since each weight also learns from its neighbours.
SAMPLED_VALUES = 4000
# Each draw costs as much as a small fit, so there are at most this many.
MOST_DRAWS = 8
# Conjugate gradients look at their progress after every so many steps.
CG_CHECK_EVERY = 5
# A refit is at rest if those steps have moved it by less than this share.
CG_AT_REST = 0.15
# Stiff directions can hold it back, so it goes on while a step lowers chi-squared by this much for
# each unknown. Wherever it stops, what is left of its start only widens the error bars.
CG_FALL = 0.02
# A refit may always take this many steps.
CG_STEPS = 400
# A wider graph is worse conditioned, and may take this many for each vertex across it.
CG_STEPS_ACROSS = 2
# Each direction is made conjugate to so many of the first ones, and to the one before it.
CG_REMEMBERED = 150
# A refit starts as far off as the log weights vary, and at least this far.
LEAST_VARIATION = 0.2


def most_refit_steps(n: int) -> int:
    return max(CG_STEPS, int(CG_STEPS_ACROSS * n**0.5))


def refitted_draws(
    objective: Objective,
    x: Vector,
    draw: Callable[[Any], list[Table]],
    most_steps: Any,
    pulse: Pulse,
) -> tuple[Float[Array, "p draws"], Float[Array, " r"], Float[Array, " r"], Bool[Array, ""]]:
    """A covariance factor, the error and the resolution of all that is `reported`, and whether
    the refits settled. `draw(k)` is weighted noise for each data set.

    Each refit starts as far off as the unknowns vary, so that directions which it fails to
    resolve keep a large error. It also goes the rest of the way to the minimum, which a descent
    can leave in a few places while the cost of the whole has ceased to fall. A penalty gets no
    credit for narrowing the error bars.
    """
    unknowns = to_host(objective.unknowns)
    precisions, resident = unknowns.precisions(), to_device(objective)
    pull_back, gradient = _linearised(resident, x)
    gradient = to_host(gradient)
    variation = xp.maximum(unknowns.log_mu(x).std(), LEAST_VARIATION)
    is_sought = unknowns.marked(lambda block: block.is_sought)
    widths = xp.where(is_sought, xp.minimum(variation, precisions**-0.5), precisions**-0.5)
    draws = min(max(SAMPLED_VALUES // len(x), 1), MOST_DRAWS)

    def normal(v: Vector) -> Vector:
        return _normal_product(resident, pull_back, x, v) + precisions * v

    def refit(index: Any) -> Float[Array, " 2*p+1"]:
        """The change of x, its last move, and whether it has come to rest."""
        offset = random_signs(index + draws, x.shape)
        pulled = _pulled(pull_back, draw(index))
        # A stiff outlier costs conjugate gradients only one step, so it needs no damping.
        inverse = objective.preconditioner(x, lambda: pulled, damps_outliers=False)
        rhs = pulled + xp.sqrt(precisions) * offset - gradient
        part = Pulse(lambda share: pulse((index + share) / draws))
        last = _conjugate_gradients(normal, inverse, rhs, widths * offset, most_steps, part)
        return xp.concatenate([last.x, last.move, xp.atleast_1d(last.has_rested)])

    refits = mapped(refit, (jnp if is_traced(gradient) else np).arange(draws))
    (factor, moves), at_rest = xp.split(refits[:, :-1].T / draws**0.5, 2), refits[:, -1] > 0
    own, moving = ((unknowns.log_mu_change(x, part) ** 2).sum(axis=1) for part in (factor, moves))
    pooled = own
    for likelihood in objective.model.likelihoods:
        pooled = likelihood.pooled(pooled, unknowns.parameters(x))
    # A lone vertex that is badly resolved must not be averaged away. Nor may one pass for well
    # resolved because its refit, still on its way, happens to end near zero.
    variance = xp.maximum(pooled, xp.maximum(own / 4, moving)) * (own > 0)
    prior_precision = xp.maximum(variation**-2, unknowns.weights.vertex_precision())
    # A vertex that the refits have left where it started is not resolved, whatever its neighbours.
    resolution = xp.clip(1 - xp.maximum(variance, own) * prior_precision, 0, 1)
    # The other unknowns have no neighbours to learn from, so few draws do not vouch for them.
    of_x = (factor**2).sum(axis=1)
    resolution = xp.append(resolution, (draws == MOST_DRAWS) * xp.clip(1 - of_x / widths**2, 0, 1))
    return factor, xp.sqrt(xp.append(variance, of_x)), resolution, at_rest.all()


@jax.jit
def _linearised(objective: Objective, x: Vector) -> tuple[Any, Vector]:
    """The map J', which holds the last fields of the waves, and the gradient of half the cost."""
    residuals, pull_back = jax.vjp(objective.residuals, x)
    return pull_back, pull_back(residuals)[0] + jax.grad(objective.prior_cost)(x) / 2


@kernel
def _pulled(pull_back: Any, tables: list[Table]) -> Vector:
    return pull_back(tables)[0]


@kernel
def _normal_product(objective: Objective, pull_back: Any, x: Vector, v: Vector) -> Vector:
    """J'J v. Unscaled, the directions and weights of precise data would overflow 32 bits."""
    size = jnp.abs(v).max() + TINY
    heaviest = jnp.stack([weights.max() for weights in objective.weights]).max()
    changes = jax.jvp(objective.residuals, (x,), (v / size,))[1]
    return size * heaviest * pull_back([change / heaviest for change in changes])[0]


class _Refit(NamedTuple):
    """`duals` are the images of the `directions`, each over the curvature along its direction.
    `earlier` is x at the last check of progress, and `move` its change since the check before."""

    steps: Any
    x: Vector
    residual: Vector
    directions: Float[Array, "remembered p"]
    duals: Float[Array, "remembered p"]
    earlier: Vector
    move: Vector
    fall: Float[Array, ""]
    has_rested: Bool[Array, ""]
    done: Bool[Array, ""]


def _conjugate_gradients(
    normal: Callable[[Vector], Vector],
    preconditioned: Callable[[Vector], Vector],
    rhs: Vector,
    start: Vector,
    most_steps: Any,
    pulse: Pulse = SILENT,
) -> _Refit:
    """Stops by the change in the solution: an error bar needs one digit, not a small residual.

    The usual short recurrence keeps the directions conjugate only in exact arithmetic. With
    rounding, and most of all in 32 bits, a stiff direction comes back every few steps. The stiff
    ones are found first, so remembering the first directions keeps them out.
    """

    def step(state: _Refit) -> _Refit:
        pulse(state.steps / most_steps)
        slope = preconditioned(state.residual)
        # The rows that are still empty add nothing, and the host can leave them out.
        rows = slice(None if is_traced(state.steps) else state.steps)
        direction = slope - (state.duals[rows] @ slope) @ state.directions[rows]
        image = normal(direction)
        pull, curvature = direction @ state.residual, direction @ image + TINY
        length = pull / curvature
        x, residual = state.x + length * direction, state.residual - length * image
        slot = xp.minimum(state.steps, CG_REMEMBERED)
        directions = set_in_place(state.directions, slot, direction)
        duals = set_in_place(state.duals, slot, image / curvature)
        due = (state.steps + 1) % CG_CHECK_EVERY == 0
        earlier, move = choose(due, (x, x - state.earlier), (state.earlier, state.move))
        at_rest = due & (move @ move <= CG_AT_REST**2 * (x @ x))
        # The falls of single steps are erratic, so they are averaged over the last few.
        fall = (state.fall + length * pull) / 2
        # x @ residual estimates how much of the start's chi-squared remains. The refit goes on
        # until that is below noise's 1 for each unknown, however little its steps gain.
        is_spent = (fall < CG_FALL * len(x)) & (xp.abs(x @ residual) < len(x))
        done = at_rest & is_spent | ~xp.isfinite(fall)
        has_rested = state.has_rested | at_rest
        return _Refit(
            state.steps + 1, x, residual, directions, duals, earlier, move, fall, has_rested, done
        )

    residual = rhs - normal(start)
    directions, duals = xp.zeros_like(residual, shape=(2, CG_REMEMBERED + 1, len(start)))
    no_progress = start, xp.zeros_like(residual), xp.zeros(()), *np.zeros(2, bool)
    first = _Refit(np.int64(0), start, residual, directions, duals, *no_progress)
    return loop(lambda s: ~s.done & (s.steps < most_steps), step, first)
