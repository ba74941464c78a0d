"""The search under `jit` and `vmap`, where no value can steer it: one loop over a fixed list.

The list has the named starts, then a few random ones, then the swaps of look-alike parts. An entry
that is only a retry is skipped if the best minimum so far passes its checks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..core.arrays import xp
from ..core.tracing import blank, choose, frozen, traced_like, when
from ..diagnostics.assessment import Minimum, assess
from ..estimation.objective import Fit
from ..estimation.solvers import follow
from ..estimation.unknowns import Vector
from ..likelihoods.variants import Setup
from .comparison import challenge, winner
from .effort import Effort
from .multistart import HOPELESS
from .perturbations import exchanged, further_scatter, scatter
from .starts import Attempt, Schedules, direct, informed

# A batch waits for its slowest member, so there are at most this many random starts.
MOST_RANDOM_STARTS = 16


class _Entry(NamedTuple):
    """The named start of this `number`, with a `shift` of its log weights and the `others` of x.
    The number after the last goes straight down from the best minimum, with its vertices
    permuted."""

    number: Any
    shift: Any
    others: Any
    is_retry: Any
    permutation: Any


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

    named = [(start.x(), start.schedules) for start in starts[: 1 + effort.restarts]]
    first = jax.tree.map(jnp.asarray, (*named[0], np.float64(np.inf)))
    if len(entries) == 1:
        return assessed(descended(*first)), 1
    points = _stacked([*named, (named[0][0], direct(model, named[0][1]))])
    log_stiffness = model.likelihoods[0].log_stiffness(unknowns.nominal)

    def step(best: Minimum, numbered: tuple[Array, _Entry]) -> tuple[Minimum, None]:
        is_first, entry = numbered[0] == 0, numbered[1]

        def attempt(best: Minimum) -> Minimum:
            x, schedules = jax.tree.map(lambda column: column[entry.number], points)
            swapped = exchanged(unknowns.log_mu(best.fit.x), log_stiffness, entry.permutation)
            shifted = unknowns.at(unknowns.log_mu(x) + entry.shift, x + entry.others)
            x = jnp.where(entry.number == len(named), unknowns.at(swapped, best.fit.x), shifted)
            schedules = choose(is_first, schedules, informed(model, schedules, best.fit))
            ceiling = jnp.where(is_first, np.inf, HOPELESS * best.fit.noise.misfit)
            fit = descended(x, schedules, ceiling)
            outcome = challenge(model, best, fit)

            def contest(best: Minimum) -> Minimum:
                other = assessed(fit)
                better = winner(best, other, outcome)[0]
                # There is a row for each entry's rival, and the last one is still empty.
                better = better._replace(rivals=better.rivals[:-1])
                return choose(is_first, other._replace(rivals=best.rivals), better)

            return when(is_first | outcome.is_serious, contest, best)

        return when(best.is_doubtful | ~entry.is_retry, attempt, best), None

    # From a blank minimum the loop can make the first attempt too, which halves the program.
    nothing = blank(assessed, blank(descended, *first))
    nothing = nothing._replace(rivals=jnp.full((len(entries), len(nothing.position)), np.nan))
    return lax.scan(step, nothing, (jnp.arange(len(entries)), _stacked(entries)))[0], len(entries)


def _stacked(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *column: jnp.asarray(xp.stack(list(column))), *rows)


def _entries(setup: Setup, starts: list[Attempt], effort: Effort) -> list[_Entry]:
    starts, n = starts[: 1 + effort.restarts], len(setup.start)
    unknowns, unmoved = frozen(setup.model.unknowns), np.arange(n)
    unshifted = np.zeros(n), np.zeros(unknowns.size)
    entries = [_Entry(k, *unshifted, False, unmoved) for k in range(len(starts))]
    afar = [k for k, start in enumerate(starts) if start.from_afar]
    for k in range(min(1 + effort.restarts - len(starts), MOST_RANDOM_STARTS)):
        shifts = scatter(k, k, n), further_scatter(unknowns, k)
        entries.append(_Entry(afar[k % len(afar)], *shifts, False, unmoved))
    entries = [entry._replace(is_retry=k > effort.probes) for k, entry in enumerate(entries)]
    return entries + [_Entry(len(starts), *unshifted, False, swap) for swap in effort.swaps]
