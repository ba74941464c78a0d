"""The models of the data among which a search chooses, before and after they are fitted."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..core.linalg import eigh
from ..diagnostics.assessment import Minimum
from ..estimation.blocks import Parameters
from ..estimation.layout import Layout
from ..estimation.noise import EXACT
from ..estimation.objective import Fit, Model, Objective, on_device
from ..estimation.result import Estimate
from ..estimation.solvers import Plan
from ..estimation.unknowns import Unknowns, Vector
from ..forward.modes import ZERO
from ..graph.condensation import condense, wiring_of

# A normal matrix of more products than this takes about a second.
EXPENSIVE = 2e9


class Variant(NamedTuple):
    """One model of the data.

    Attributes:
        damping: Its kind.
        settings: One for each data set.
        widths: The blocks of model discrepancy that were chosen from the data, with their widths.
        truncation, approximation: As in `Model`.
    """

    damping: str
    settings: tuple[Any, ...]
    widths: tuple[tuple[str, float], ...] = ()
    truncation: float = 0.0
    approximation: float = 0.0

    def with_setting(self, index: int, setting: Any) -> "Variant":
        return self._replace(
            settings=(*self.settings[:index], setting, *self.settings[index + 1 :])
        )


class Setup(NamedTuple):
    """A variant, ready to be fitted.

    Attributes:
        resident: The model as a descent takes it, which on an accelerator is on the device.
        start: The user's log weights, or else the best constant.
        screened: The unknowns with errors in edges and gains added, if every minimum is to get the
            score test against those.
    """

    variant: Variant
    layout: Layout
    model: Model
    resident: Model
    plan: Plan
    start: Float[Array, " n"]
    screened: Unknowns | None

    def objective(self, fit: Fit) -> Objective:
        """The one that this fit has minimised, ready to be evaluated many times."""
        pairs = zip(self.resident.likelihoods, fit.terms, strict=True)
        stages = tuple(likelihood.own_stage(term.stage) for likelihood, term in pairs)
        return on_device(self.resident.objective(fit)._replace(stages=stages))


def is_expensive(fit: Fit) -> bool:
    """Whether a Jacobian takes so long that no trial should be made without a cause."""
    return sum(term.weights.size for term in fit.terms) * len(fit.x) ** 2 > EXPENSIVE


class Candidate(NamedTuple):
    """A fitted variant, with the log of its search."""

    setup: Setup
    minimum: Minimum
    estimate: Estimate
    log: list[str]
    was_searched: bool

    @property
    def variant(self) -> Variant:
        return self.setup.variant

    @property
    def is_expensive(self) -> bool:
        return is_expensive(self.minimum.fit)

    @property
    def is_exact(self) -> bool:
        return bool(self.estimate.misfit < 10 * EXACT)

    @property
    def is_white(self) -> bool:
        """Whether chance explains the correlation of every residual."""
        return self.systematic == 0

    @property
    def systematic(self) -> float:
        """The part of the misfit that is no noise, in the data set that has most."""
        uncertainty = self.minimum.uncertainty
        pairs = zip(uncertainty.noises, uncertainty.correlations, strict=True)
        sizes = [found.systematic(x.misfit) for x, found in pairs if found is not None]
        return float(max(sizes, default=0))

    @property
    def leaves_only_noise(self) -> bool:
        """Unlike the verdict, this makes no excuse for the stated tolerances."""
        return self.is_white or self.systematic < self.variant.truncation

    @property
    def is_explained(self) -> bool:
        """Whether it passes every check, and needs no excuse for its residual."""
        return self.estimate.is_sound and self.leaves_only_noise

    def parameters(self, index: int, x: Vector | None = None) -> Parameters:
        """Those of one data set's state, at the minimum or at x."""
        unknowns = self.setup.model.views()[index][1]
        return unknowns.parameters(self.minimum.fit.x if x is None else x)

    def natural_frequencies(self, index: int) -> Float[np.ndarray, " modes"]:
        """Those of one data set's state, in hertz, without any zero mode."""
        at, wiring = self.parameters(index), wiring_of(self.setup.layout.graph._topology)
        root = np.exp(-at["log_mu"] / 2)
        eigenvalues = eigh(condense(wiring, at["springs"]).stiffness * np.outer(root, root))[0]
        moving = eigenvalues[eigenvalues > ZERO * eigenvalues[-1]]
        return np.sqrt(moving if len(moving) else np.zeros(1)) / (2 * np.pi)
