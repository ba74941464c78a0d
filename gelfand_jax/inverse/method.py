"""What a method is given, and what it hands back."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..forward.noise import Data
from ..graph.graph import Graph
from .knowledge import Knowledge
from .result import Fitted


class Minimum(NamedTuple):
    """Where a fit ended, for a variant of its model to start from and be judged against.

    `start` is where it began cold, `others` are the unknowns of each tolerance, and `penalty` is
    the prior's share of the cost.
    """

    start: Float[Array, " n"]
    log_mu: Float[Array, " n"]
    springs: Float[Array, " springs"]
    others: dict[str, Float[Array, " size"]]
    error: Float[Array, "..."]
    weights: Float[Array, "..."]
    worth: Float[Array, ""]
    penalty: Float[Array, ""]
    freedom: Float[Array, ""]
    is_sound: Bool[Array, ""]

    def cost(self, weights: Float[Array, "..."]) -> Float[Array, ""]:
        return ((weights * self.error) ** 2).sum() + self.penalty


class Estimate(NamedTuple):
    """`spread` times its transpose is the covariance of mu. `std` adds any bias to it."""

    mu: Float[Array, " n"]
    spread: Float[Array, "n k"]
    std: Float[Array, " n"]
    trusted: Bool[Array, " n"]
    resolution: Float[Array, " n"]
    misfit: Float[Array, ""]
    noise: Float[Array, ""]
    flags: Int[Array, ""]
    fitted: dict[str, Fitted] | None = None
    predicted: Data | None = None
    minimum: Minimum | None = None


@dataclass(frozen=True, eq=False)
class Progress:
    """A snapshot of a running fit. Pass one as `resume` to go on from it."""

    method: str
    attempt: int
    stage: int
    steps: int
    misfit: float
    mu: Float[np.ndarray, " n"]


class Fault(NamedTuple):
    """One entry of `Result.fitted` that the residual points to, and its likely change."""

    kind: str
    label: Any
    name: str
    size: float


@dataclass
class Monitor:
    """The host's view of a run. It sees nothing of a traced one.

    A run that `diagnoses` nothing is a trial. It gives up at a misfit above the `ceiling`.
    """

    callback: Callable[[Progress], None] | None = None
    resume: Progress | None = None
    diagnoses: bool = True
    ceiling: float = np.inf
    attempt: int = 0
    latest: Progress | None = None
    history: list[float] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)

    def report(self, method: str, stage: Any, misfit: Any, log_mu: Any) -> None:
        self.history.append(float(misfit))
        steps, mu = len(self.history), np.exp(log_mu)
        self.latest = Progress(method, self.attempt, int(stage), steps, float(misfit), mu)
        if self.callback is not None:
            self.callback(self.latest)


class Method(eqx.Module):
    name: ClassVar[str]

    @abc.abstractmethod
    def _estimate(
        self, graph: Graph, data: Data, knowledge: Knowledge, monitor: Monitor
    ) -> Estimate:
        """Check the input and run."""

    def _fixed(self) -> Mapping | None:
        """The weights that the user has given."""
        return None
