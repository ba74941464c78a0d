"""From the fit of several states to their differences, and which of those are significant."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import detached, to_device, to_host, xp
from ..core.derivatives import safe_sqrt
from ..estimation.case import Case
from ..estimation.differences import Changes, Differences, critical_z, detectable_z
from ..estimation.layout import Layout
from ..estimation.result import Flag, Result, Status
from ..estimation.states import States
from ..graph.condensation import springs_in
from ..graph.edges import Label
from .assessment import FREEDOM_TO_TEST, Minimum
from .twins import twins_of

# The flags that depend on which quantities are asked for.
OF_LOOSE_VALUES = Flag.UNCERTAIN | Flag.AMBIGUOUS | Flag.TWINS


def free_entries(states: States, springs: int) -> Bool[np.ndarray, "later n+springs"]:
    """The changes that are sought: of the weights, and then of so many springs."""
    of_weights = ~states.is_stated & (states.what != "edges")
    return np.hstack([of_weights, np.ones((len(of_weights), springs), bool)])


def are_checked(states: States, minimum: Minimum | None) -> Bool[Array, " later"]:
    """Whether each later state has values to spare, and a noise that is no guess of ours. Without
    that, any error of the model would pass for a change."""
    later, of_data = np.arange(1, len(states.names)), np.array(states.of_data)
    if minimum is None:
        return xp.asarray(later < 0)
    freedoms = xp.stack([noise.freedom.sum() for noise in minimum.uncertainty.noises])
    of_data[list(states.guessed)] = -1
    spare = (later[:, None] == of_data[None]) @ detached(freedoms)
    return (spare >= FREEDOM_TO_TEST) & (0 in of_data)


def twins_in(whole: Result, case: Case, state: int) -> tuple[tuple[Label, ...], ...]:
    """The twins of the whole fit, and the vertices that this state's own data could swap."""
    own = twins_of(case.of_state(state))
    return (*whole.twins, *(tuple(whole.labels[x] for x in group) for group in own))


def changes_in(whole: Result, case: Case, layout: Layout, minimum: Minimum | None) -> Changes:
    """`whole` is a result for all that is `reported`, with its covariance."""
    states = layout.states
    assert states is not None
    n, labels, edges, signs = len(whole.labels), (), 0, np.zeros(0)
    for named in layout.blocks:
        if named.block.name == "spring_changes":
            labels, edges = named.labels[: named.block.stride], named.edges
            signs = xp.sign(xp.take(detached(springs_in(layout.graph)), named.block.rows))
    ends = [(x,) for x in whole.labels] + [*labels[:edges], *((x,) for x in labels[edges:])]
    at_twins = []
    for state in range(1, len(states.names)):
        twins = {label for group in twins_in(whole, case, state) for label in group}
        at_twins.append([not twins.isdisjoint(vertices) for vertices in ends])
    can_tell = are_checked(states, minimum)[:, None] & ~np.array(at_twins)
    columns = _columns(to_host(whole), states, xp.append(np.ones(n), signs), can_tell)

    def part(labels: tuple, first: int) -> dict[str, Any]:
        own = {name: x[:, first : first + len(labels)] for name, x in columns.items()}
        return {"labels": labels} | to_device(own)

    has_springs = states.what != "mu"
    return Changes(
        **part(whole.labels, 0),
        states=states.names,
        what=states.what,
        threshold=critical_z(int(free_entries(states, len(labels)).sum())),
        edges=Differences(**part(labels[:edges], n)) if has_springs else None,
        ground=Differences(**part(labels[edges:], n + edges)) if has_springs else None,
        status=_status(whole, columns["determined"]),
        singles=(),
        hints=whole.hints,
        base=_of_base(whole),
    )


def _columns(
    whole: Result,
    states: States,
    signs: Float[Array, " width"],
    can_tell: Bool[Array, "later width"],
) -> dict[str, Any]:
    """The fields of `Differences`, for the weights and the springs side by side."""
    assert whole.covariance is not None
    width, n = len(signs), len(whole.labels)
    values, stds, determined = (
        x.reshape(-1, width) for x in (whole.mu, whole.std, whole.determined)
    )
    base, ratios, base_std, ratio_std = values[:1], values[1:], stds[:1], stds[1:]
    places = np.arange(len(whole.mu)).reshape(-1, width)
    covariance = whole.covariance[places[:1], places[1:]]

    def std_of(factors: Array) -> Array:
        """That of the base values times these factors, which are the ratios less a constant."""
        variance = (factors * base_std) ** 2 + (base * ratio_std) ** 2
        variance = variance + 2 * factors * base * covariance
        return xp.where(xp.isnan(variance), np.nan, safe_sqrt(xp.nan_to_num(variance)))

    is_free = free_entries(states, width - n)
    added, added_std = (
        xp.pad(x, ((0, 0), (0, width - n))) for x in (states.added, states.added_std)
    )
    # A change that is not free is known at least as well as it was stated.
    is_exact = ~is_free & (added_std == 0)
    change = xp.where(is_exact, added, signs[None] * base * (ratios - 1))
    fitted_std = std_of(ratios - 1)
    std = xp.where(is_free | (fitted_std < added_std), fitted_std, added_std)

    count, is_sound = int(is_free.sum()), whole.status._flags & ~int(OF_LOOSE_VALUES) == 0
    log_ratios, log_std = detached((xp.log(ratios), ratio_std / ratios))
    stands_out = can_tell & (xp.abs(log_ratios) > critical_z(count) * log_std)
    is_known = determined[1:] & can_tell & xp.isfinite(std)
    return {
        "change": change,
        "std": std,
        "significant": is_sound
        & xp.where(is_free, stands_out, xp.abs(change) > critical_z(count) * std),
        "determined": is_sound & (~is_free | is_known),
        "detectable": xp.where(
            is_free & can_tell, detectable_z(count) * base * ratio_std / ratios, np.nan
        ),
        "value": signs[None] * xp.vstack([base, base * ratios]),
        "value_std": xp.vstack([base_std, std_of(ratios)]),
    }


def _status(whole: Result, determined: Bool[Array, "..."]) -> Status:
    """That of the whole fit, as far as it concerns these quantities."""
    flags, is_loose = to_host(whole.status._flags), ~determined.all()
    flags = xp.where(is_loose, flags, flags & ~int(OF_LOOSE_VALUES))
    return Status(to_device(flags | Flag.UNCERTAIN.where(is_loose & (flags == 0))))


def _of_base(whole: Result) -> Result:
    n, names = len(whole.labels), ("mu", "std", "determined", "resolution")
    own: dict[str, Any] = {name: to_host(getattr(whole, name))[:n] for name in names}
    own["error_budget"] = {source: to_host(x)[:n] for source, x in whole.error_budget.items()}
    own["covariance"] = jax.tree.map(lambda x: to_host(x)[:n, :n], whole.covariance)
    return replace(whole, **to_device(own), status=_status(whole, own["determined"]))
