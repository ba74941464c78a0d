"""The host's view of a running fit. It sees nothing of one under `jit` or `vmap`."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Array, Float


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
    """Counts the attempts and the steps of a fit, and passes each step on to the user's callback.
    `log` and `hints` collect what the result will say."""

    method: str = ""
    callback: Callable[[Progress], None] | None = None
    attempt: int = 0
    latest: Progress | None = None
    history: list[float] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)

    def report(self, stage: int, misfit: float, log_mu: Float[Array, " n"]) -> None:
        self.history.append(misfit)
        steps, mu = len(self.history), np.exp(log_mu)
        self.latest = Progress(self.method, self.attempt, stage, steps, misfit, mu)
        if self.callback is not None:
            self.callback(self.latest)
