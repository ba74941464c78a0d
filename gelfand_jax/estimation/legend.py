"""What the entries of x mean to the user, and so what `Result.fitted` holds."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import pytree, static, xp
from ..core.derivatives import row_norms, safe_sqrt
from ..graph.graph import Graph
from .blocks import Parameters
from .budget import PRIOR, ErrorBudget, factor_of, variance_of
from .damping import fitted_damping
from .discrepancy import Series
from .nuisance import NamedBlock
from .result import RESOLVED, Fitted, judged
from .unknowns import Unknowns, Vector


@pytree
class Legend:
    """
    Attributes:
        blocks: Those that follow the weights.
        edges: How many of the graph's edges are the user's.
        constrains_weights: As in `Priors`.
        fixes_weights: Whether every weight is fixed.
        may_lack_scale: Whether a common factor on all weights and springs may be free.
    """

    graph: Graph
    blocks: tuple[NamedBlock, ...]
    series: Series | None
    edges: int = static()
    constrains_weights: bool = static()
    fixes_weights: bool = static()
    may_lack_scale: bool = static()

    def fitted(
        self,
        unknowns: Unknowns,
        x: Vector,
        budget: ErrorBudget,
        is_trusted: Bool[Array, " p"],
        is_unique: Bool[Array, ""],
    ) -> dict[str, Fitted]:
        """All but the weights, with the errors that this budget of x gives. What is derived from
        several unknowns is trusted if the minimum `is_unique`."""
        found, std = {}, safe_sqrt(variance_of(budget))
        for named, (block, place) in zip(self.blocks, unknowns.blocks()[1:], strict=True):
            if named.is_listed:
                found[block.name] = named.fitted(x[place], std[place], is_trusted[place])
        for name, derived in self._derived(unknowns, x, budget).items():
            found[name] = replace(derived, determined=derived.determined & is_unique)
        return found

    def _derived(self, unknowns: Unknowns, x: Vector, budget: ErrorBudget) -> dict[str, Fitted]:
        has_formula = any(block.name == "edges_formula" for block in unknowns.others)
        has_rates, has_delays = unknowns.frees("spring_rates"), unknowns.frees("delays")
        if not (has_formula or has_rates or has_delays or self.may_lack_scale):
            return {}
        factor = factor_of(budget)
        if has_formula or self.may_lack_scale:
            independent = row_norms(xp.column_stack([x.independent for x in budget.values()]))
            factor = xp.hstack([factor, xp.diag(independent)])
        at, changes = unknowns.parameters(x), unknowns.changes(x, factor)
        found = self._over_total(at, changes) if self.may_lack_scale else {}
        if has_formula:
            edges, labels = slice(self.edges), tuple(self.graph.edges[: self.edges])
            nominal, errors = unknowns.nominal["springs"], row_norms(changes["springs"][edges])
            of_priors = [part.factor for k, part in budget.items() if k.startswith(PRIOR)]
            undecided = unknowns.changes(x, xp.hstack([0 * x[:, None], *of_priors]))
            is_resolved = row_norms(undecided["springs"][edges]) ** 2 <= (1 - RESOLVED) * errors**2
            found["edges"] = judged(
                labels, at["springs"][edges], nominal[edges], errors, is_resolved
            )
        if self.series is not None and has_delays:
            sensors, top = self.graph.boundary, self.series.top
            delays, errors = (
                y[: len(sensors)] / top for y in (at["delays"], row_norms(changes["delays"]))
            )
            found["sensor_delays"] = judged(sensors, delays, 0 * delays, errors)
        if has_rates:
            (rates,) = (named for named in self.blocks if named.block.name == "spring_rates")
            springs = np.unique(rates.labels)
            found |= fitted_damping(self.graph, springs, at, changes, self.series)
        return found

    def _over_total(self, at: Parameters, changes: Parameters) -> dict[str, Fitted]:
        """The weights and the springs over the total weight, from which a common factor cancels."""
        mu = xp.exp(at["log_mu"])
        of_log_total = mu @ changes["log_mu"] / mu.sum()

        def relative(labels: tuple, values: Array, moved: Float[Array, "size k"]) -> Fitted:
            errors = row_norms(moved - xp.outer(values, of_log_total)) / mu.sum()
            return judged(labels, values / mu.sum(), 0 * values, errors)

        found = {"relative_mu": relative(self.graph.interior, mu, mu[:, None] * changes["log_mu"])}
        for named in self.blocks:
            if (name := named.block.name) in ("edges", "ground"):
                springs = (xp.take(z["springs"], named.block.rows, axis=0) for z in (at, changes))
                found[f"relative_{name}"] = relative(named.labels, *springs)
        return found
