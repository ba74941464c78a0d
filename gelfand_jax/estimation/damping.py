"""Damping among the unknowns: which rates are free, and the dashpots that they stand for.

The rates enter linearly and may turn negative, so that a dashpot near zero has an honest error bar.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import xp
from ..core.derivatives import row_norms
from ..core.linalg import eigh
from ..errors import Remark
from ..forward.damping import Rates
from ..forward.modes import ZERO
from ..graph.condensation import condense, wiring_of
from ..graph.graph import Graph
from .blocks import Parameters, Terms
from .discrepancy import Series
from .nuisance import NamedBlock
from .result import Fitted, judged

RATES = ("weight_rates", "spring_rates")
# Rates are fitted in units, each of which gives this damping ratio at the data's typical frequency.
UNIT_RATIO = 0.02
# The nominal value of each rate, from which a fit starts, is this many units.
FIRST_UNITS = 0.5
# The prior on a rate has a standard deviation of this many units, so wide that the data decide.
PRIOR_UNITS = 25.0
# Damping ratios take an eigendecomposition, so they are reported only up to this many vertices.
MOST_MODES = 1000
# Damping that is this many standard errors from zero counts as certain.
CERTAIN = 8.0


class DampingPlan(NamedTuple):
    """Which damping is fitted. A dashpot is a rate times a weight, or a rate times a spring.

    Attributes:
        kind: "none"; "rayleigh", with one rate for all the weights and one for all the springs;
            "vertices", in which each weight has its own rate instead; or "edges", in which each
            spring has. The last two therefore contain "rayleigh".
        omega: A typical angular frequency of the data, which sets the units of the rates.
    """

    kind: str = "none"
    omega: Any = 1.0


NO_DAMPING = DampingPlan()


def rates_in(parameters: Parameters) -> Rates | None:
    if "weight_rates" not in parameters:
        return None
    return Rates(parameters["weight_rates"], parameters["spring_rates"])


def rate_blocks(
    graph: Graph, plan: DampingPlan, springs: Int[np.ndarray, " some"]
) -> tuple[list[NamedBlock], dict[str, Array]]:
    """The nuisance parameters of the damping, and the nominal rates. Only these `springs` can have
    dashpots of their own."""
    n, count = len(graph.interior), len(graph.weights) + len(graph.ground)
    of_weights = (np.arange(n), n) if plan.kind == "vertices" else (np.arange(1), 1)
    of_springs = (springs, count) if plan.kind == "edges" else (np.arange(1), 1)
    units = 2 * UNIT_RATIO * plan.omega, 2 * UNIT_RATIO / plan.omega
    blocks, nominal = [], {}
    for name, (rows, size), unit in zip(RATES, (of_weights, of_springs), units, strict=True):
        ones, columns = xp.ones(len(rows)), xp.arange(len(rows))
        block = Terms(name, name, PRIOR_UNITS * ones, xp.asarray(rows), columns, unit * ones)
        blocks.append(NamedBlock(block, tuple(rows.tolist()), unit * ones, False, is_listed=False))
        nominal[name] = FIRST_UNITS * unit * np.isin(np.arange(size), rows)
    return blocks, nominal


def _fitted(labels: Any, values: Array, changes: Float[Array, "size k"]) -> Fitted:
    return judged(tuple(labels), values, xp.zeros_like(values), row_norms(changes))


def fitted_damping(
    graph: Graph,
    springs: Int[np.ndarray, " some"],
    at: Parameters,
    changes: Parameters,
    series: Series | None,
) -> dict[str, Fitted]:
    """The damping for `Result.fitted`. `at` holds the fitted parameters, and `changes` their
    covariance factor, whose columns run along the last axis of each field."""
    shared = {"mass": "weight_rates", "stiffness": "spring_rates"}
    shared = {label: name for label, name in shared.items() if len(at[name]) == 1}
    values, factor = (xp.concatenate([x[k] for k in shared.values()]) for x in (at, changes))
    found = {"damping": _fitted(shared, values, factor)}
    if "mass" not in shared:
        mu = xp.exp(at["log_mu"])
        factor = mu[:, None] * (
            changes["weight_rates"] + at["weight_rates"][:, None] * changes["log_mu"]
        )
        found["vertex_damping"] = _fitted(graph.interior, mu * at["weight_rates"], factor)
    if "stiffness" not in shared:
        factor = (
            at["springs"][:, None] * changes["spring_rates"]
            + at["spring_rates"][:, None] * changes["springs"]
        )
        labels = graph.edges + list(graph._topology.interior)
        is_edge = springs < len(graph.weights)
        for name, rows in (
            ("edge_damping", springs[is_edge]),
            ("vertex_damping", springs[~is_edge]),
        ):
            if len(rows):
                dashpots = (at["springs"] * at["spring_rates"])[rows]
                found[name] = _fitted([labels[k] for k in rows], dashpots, factor[rows])
    if len(graph._topology.vertices) <= MOST_MODES:
        found["damping_ratios"] = _ratios(graph, at, changes, series)
    return found


def _ratios(graph: Graph, at: Parameters, changes: Parameters, series: Series | None) -> Fitted:
    """phi' D phi / (2 omega) for each undamped mode; NaN for a zero mode."""
    wiring, root = wiring_of(graph._topology), xp.exp(-at["log_mu"] / 2)
    network = condense(wiring, at["springs"])
    eigenvalues, vectors = eigh(network.stiffness * xp.outer(root, root))
    phi = root[:, None] * vectors
    phi = xp.vstack([phi, network.extension @ phi, xp.zeros_like(phi[:1])])
    energies = at["springs"][:, None] * (phi[wiring.ends[0]] - phi[wiring.ends[1]]) ** 2
    omega = xp.sqrt(xp.where(eigenvalues > ZERO * eigenvalues[-1], eigenvalues, np.nan))

    def ratios(columns: Parameters) -> Float[Array, "n k"]:
        losses = (vectors**2).T @ (columns["weight_rates"] + 0 * root[:, None])
        losses = losses + energies.T @ (columns["spring_rates"] + 0 * at["springs"][:, None])
        if series is not None and "dashpots" in at:
            losses = losses + (series.stretches(phi[: len(root)]) ** 2).T @ columns["dashpots"]
        return losses / (2 * omega[:, None])

    values = ratios({field: values[..., None] for field, values in at.items()})[:, 0]
    return _fitted(range(1, len(root) + 1), values, ratios(changes))


def damping_unknowns(graph: Graph, kind: str) -> int:
    """The number of unknowns that model selection charges for this kind of damping."""
    own = {"vertices": len(graph.interior), "edges": len(graph.weights)}
    return 0 if kind == "none" else 2 + own.get(kind, 0)


def damping_words(kind: str) -> str:
    words = {
        "rayleigh": "Rayleigh",
        "vertices": "a dashpot at each vertex",
        "edges": "a dashpot on each edge",
        "modal": "a ratio of its own for each mode, which is not Rayleigh's",
    }
    return Remark(f"Damping: {words.get(kind, kind)}.")


def is_beyond_doubt(fitted: dict[str, Fitted]) -> bool:
    """Whether the fit shows damping so clearly that no fit without it need be tried."""
    return "damping" in fitted and bool(
        (fitted["damping"].value > CERTAIN * fitted["damping"].std).any()
    )


def gains_energy(fitted: dict[str, Fitted]) -> Bool[Array, ""]:
    """Whether most of the modes that the data show are certain to grow."""
    if (ratios := fitted.get("damping_ratios")) is None:
        return xp.asarray(False)
    scores = ratios.value / ratios.std
    return (scores < -CERTAIN).sum() > (scores > CERTAIN).sum()
