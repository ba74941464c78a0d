"""What a method is given, and what it hands back."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.tracing import is_traced
from ..forward.noise import Data
from ..graph.graph import Graph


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


@dataclass(frozen=True, eq=False)
class Progress:
    """A snapshot of a running fit. Pass one as `resume` to go on from it."""

    method: str
    attempt: int
    stage: int
    steps: int
    misfit: float
    mu: Float[np.ndarray, " n"]


@dataclass
class Monitor:
    """The host's view of a run. It sees nothing of a traced one."""

    callback: Callable[[Progress], None] | None = None
    resume: Progress | None = None
    attempt: int = 0
    latest: Progress | None = None
    history: list[float] = field(default_factory=list)
    log: list[str] = field(default_factory=list)

    def report(self, method: str, stage: Any, misfits: Any, theta: Any) -> None:
        """`misfits` has one entry for each step since the last report, padded with NaN."""
        if is_traced((stage, misfits, theta)):
            return
        self.history += [value for value in np.asarray(misfits).tolist() if not np.isnan(value)]
        if self.history:
            steps, misfit = len(self.history), self.history[-1]
            self.latest = Progress(method, self.attempt, int(stage), steps, misfit, np.exp(theta))
            if self.callback is not None:
                self.callback(self.latest)


class Method(eqx.Module):
    name: ClassVar[str]

    @abc.abstractmethod
    def _estimate(
        self, graph: Graph, data: Data, noise: Float[Array, ""], monitor: Monitor
    ) -> Estimate:
        """Check the input and run. `noise` is the given level, or NaN."""

    def _known(self, graph: Graph) -> tuple[int, ...]:
        """The vertices whose weights the user has given."""
        return ()
