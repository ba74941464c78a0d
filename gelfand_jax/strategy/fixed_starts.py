"""The search under `jit` and `vmap`, where no value can steer it: one loop over a fixed list.

The list has the named starts, then a few random ones, then the swaps of look-alike parts. An entry
that is only a retry is skipped if the best minimum so far passes its checks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from ..core.tracing import blank, choose, traced_like, when
from ..diagnostics.assessment import Minimum, assess
from ..estimation.objective import Fit
from ..estimation.parameters import Vector
from ..estimation.solvers import follow
from ..likelihoods.models import Setup
from .comparison import challenge, winner
from .effort import Effort
from .multistart import HOPELESS
from .perturbations import exchanged, scatter
from .starts import Attempt, Schedules, direct, informed

# A batch waits for its slowest member, so there are at most this many random starts.
MOST_RANDOM_STARTS = 16


class _Entry(NamedTuple):
    """An entry that `is_swap` starts from the best minimum, permuted, and not from x."""

    x: Vector
    schedules: Schedules
    is_retry: Bool[Array, ""] | bool
    is_swap: Bool[Array, ""] | bool
    permutation: Int[Array, " n"] | np.ndarray


def scan_starts(setup: Setup, starts: list[Attempt], effort: Effort) -> tuple[Minimum, int]:
    """The best minimum, and the length of the list."""
    model, unknowns, entries = setup.model, setup.model.unknowns, _entries(setup, starts, effort)

    # Each is traced once, for its shapes and for the loop.
    @jax.jit
    def descended(x: Vector, schedules: Schedules, ceiling: Any) -> Fit:
        return follow(model, setup.plan, traced_like(x, model), schedules, ceiling=ceiling)

    @jax.jit
    def assessed(fit: Fit) -> Minimum:
        return assess(model, setup.plan, fit, setup.screened)

    table = jax.tree.map(lambda *rows: jnp.stack(rows), *entries)
    first = jax.tree.map(lambda column: column[0], table)
    if len(entries) == 1:
        return assessed(descended(first.x, first.schedules, jnp.float64(np.inf))), 1
    log_stiffness = model.likelihoods[0].log_stiffness(unknowns.nominal)

    def step(best: Minimum, numbered: tuple[Array, _Entry]) -> tuple[Minimum, None]:
        is_first, entry = numbered[0] == 0, numbered[1]

        def attempt(best: Minimum) -> Minimum:
            swapped = exchanged(unknowns.log_mu(best.fit.x), log_stiffness, entry.permutation)  # pyright: ignore[reportArgumentType]
            x = jnp.where(entry.is_swap, unknowns.at(swapped, best.fit.x), entry.x)
            schedules = choose(
                is_first, entry.schedules, informed(model, entry.schedules, best.fit)
            )
            fit = descended(
                x, schedules, jnp.where(is_first, np.inf, HOPELESS * best.fit.noise.misfit)
            )
            outcome = challenge(model, best, fit)

            def contest(best: Minimum) -> Minimum:
                other = assessed(fit)
                return choose(is_first, other, winner(best, other, outcome)[0])

            return when(is_first | outcome.is_serious, contest, best)

        return when(best.is_doubtful | ~jnp.asarray(entry.is_retry), attempt, best), None

    # From a blank minimum the loop can make the first attempt too, which halves the program.
    nothing = blank(assessed, blank(descended, first.x, first.schedules, jnp.float64(np.inf)))
    return lax.scan(step, nothing, (jnp.arange(len(entries)), table))[0], len(entries)


def _entries(setup: Setup, starts: list[Attempt], effort: Effort) -> list[_Entry]:
    unknowns, starts = setup.model.unknowns, starts[: 1 + effort.restarts]
    unmoved = np.arange(len(unknowns.owner))
    points = [(start.x(), start.schedules) for start in starts]
    afar = [point for point, start in zip(points, starts, strict=True) if start.from_afar]
    for k in range(min(1 + effort.restarts - len(starts), MOST_RANDOM_STARTS)):
        x, schedules = afar[k % len(afar)]
        points.append((unknowns.at(unknowns.log_mu(x) + scatter(k, k, len(unmoved))), schedules))
    entries = [_Entry(*point, k > effort.looks, False, unmoved) for k, point in enumerate(points)]
    straight = direct(setup.model, starts[0].schedules)
    return entries + [_Entry(points[0][0], straight, False, True, swap) for swap in effort.swaps]
