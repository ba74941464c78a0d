"""A network while it is being sought, and its fit to the modes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

from ..core.arrays import to_host
from ..estimation.case import Case, checked_case
from ..estimation.objective import Fit
from ..estimation.solvers import follow
from ..explicit.network_guess import NetworkGuess
from ..forward.spectrum import Spectrum
from ..graph.edges import Label
from ..graph.graph import Graph
from ..graph.topology import adjacency_matrix
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Setup
from ..strategy.starts import named_starts

Ends = Int[np.ndarray, "springs 2"]
# An edge that is there only to keep a vertex attached starts at this share of a typical one.
TETHER_SHARE = 0.01
# The right network is reached in far fewer steps than this, and a wrong one creeps on for long.
MOST_STEPS = 25
# Two modes in each other's places leave at least about this misfit.
OUT_OF_ORDER = 0.15


class Draft(NamedTuple):
    """The `watched` vertices come first. Grounding is a spring to the wall, which is vertex n. The
    springs are in the order of a graph's: the edges, and then the grounding."""

    mu: Float[np.ndarray, " n"]
    ends: Ends
    springs: Float[np.ndarray, " springs"]
    watched: int

    @classmethod
    def of(cls, mu: np.ndarray, ends: Ends, springs: np.ndarray, watched: int) -> "Draft":
        order = np.lexsort((ends[:, 1], ends[:, 0], ends[:, 1] == len(mu)))
        return cls(mu, ends[order], springs[order], watched)

    @property
    def is_edge(self) -> Bool[np.ndarray, " springs"]:
        return self.ends[:, 1] < len(self.mu)

    def graph(self, labels: tuple[Label, ...]) -> Graph:
        edges = [(labels[x], labels[y]) for x, y in self.ends[self.is_edge].tolist()]
        ground = np.zeros(len(labels))
        ground[self.ends[~self.is_edge, 0]] = self.springs[~self.is_edge]
        weights, sensors = self.springs[self.is_edge], labels[: self.watched]
        return Graph.from_edges(edges, weights, sensors=sensors, ground=ground, vertices=labels)


def unseen_vertices(ends: Ends, n: int, watched: int) -> Bool[np.ndarray, " n"]:
    """Those that no path of edges joins to a sensor."""
    parts = csgraph.connected_components(adjacency_matrix(ends[ends[:, 1] < n], n))[1]
    return ~np.isin(parts, parts[:watched])


def first_draft(guess: NetworkGuess) -> Draft:
    """The guess with all its possible edges, and with the likeliest that attach the rest."""
    n, watched, roots = len(guess.mu), guess.sensors.max() + 1, np.sqrt(guess.mu)
    ends, stiffness = (
        np.vstack([guess.edges, guess.doubtful]),
        guess.matrix * np.outer(roots, roots),
    )
    while (is_unseen := unseen_vertices(ends, n, watched)).any():
        across = np.where(np.outer(is_unseen, ~is_unseen), guess.matrix, np.inf)
        ends = np.vstack([ends, sorted(np.unravel_index(across.argmin(), across.shape))])
    springs = -stiffness[tuple(ends.T)]
    springs = np.where(springs > 0, springs, TETHER_SHARE * np.diag(stiffness).mean())
    held = np.flatnonzero(guess.ground)
    ends = np.vstack([ends, np.column_stack([held, np.full(len(held), n)])])
    return Draft.of(guess.mu, ends, np.append(springs, guess.ground[held]), watched)


def case_of(draft: Draft, labels: tuple[Label, ...], modes: Spectrum, noise: object) -> Case:
    """Every spring is unknown, and starts at its value in the draft."""
    case = checked_case(draft.graph(labels), modes, noise, edge_std=np.inf, start=draft.mu)
    return case.with_options(final_steps=MOST_STEPS)


class DraftFit(NamedTuple):
    """`draft` has the values at the minimum, and `start` those that the setup was built on."""

    draft: Draft
    start: Draft
    setup: Setup
    fit: Fit


def fitted_draft(draft: Draft, modes: Spectrum, noise: object) -> DraftFit:
    """One descent of all the weights and springs. Noise may have put two close modes out of order,
    which leaves that descent lost. A second then takes the modes in one by one."""
    case = case_of(draft, tuple(range(len(draft.mu))), modes, noise)
    builder = ModelBuilder(case)
    setup = builder.build(builder.first_variant())
    first, *others = named_starts(case, setup, to_compile=True)
    fit = to_host(follow(setup.resident, setup.plan, first.x(), first.schedules))
    if fit.noise.misfit > OUT_OF_ORDER:
        in_stages = next(start.schedules for start in others if start.from_afar)
        second = to_host(follow(setup.resident, setup.plan, first.x(), in_stages))
        fit = second if second.noise.misfit < fit.noise.misfit else fit
    at = setup.model.unknowns.parameters(fit.x)
    springs = np.asarray(at["springs"])[setup.model.unknowns.moving]
    return DraftFit(draft._replace(mu=np.exp(at["log_mu"]), springs=springs), draft, setup, fit)
