"""The host's view of a running fit. It sees nothing of one under `jit` or `vmap`."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.tracing import is_traced

# The time left is estimated only once this much of a descent has shown the pace.
LEAST_DONE = 0.1


@dataclass(frozen=True, eq=False)
class Progress:
    """A snapshot of a running fit.

    `reconstruct` hands these to its `progress` function. Pass one as `resume` to go on from it.
    During work that takes no step, such as long error bars, only `task` and `seconds_left` change.

    Attributes:
        method: The name of the fit, such as "modal-fit".
        attempt: The number of descents that have ended. A descent is one local optimisation.
        stage: The stage of the continuation that the present descent has reached.
        steps: The number of steps so far, in all the descents.
        misfit: The misfit after the latest step.
        mu: The weights after the latest step, of shape (n,).
        task: What the search is doing, in words.
        seconds_left: A rough guess of how long that task can still take, or None if its pace is not
            yet known. It is often off by more than a factor of two, either way.
        suspicions: The faults that the data show by themselves, in words, so that nobody need wait
            for the fit. The result's hints repeat those that it does not refute.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> noisy = gj.add_noise(modes, 0.001, jax.random.key(0))
        >>> snapshots = []
        >>> result = gj.reconstruct(graph, noisy, noise=0.001, progress=snapshots.append)
        >>> print(snapshots[0].method, snapshots[0].steps, snapshots[0].mu.shape)
        modal-fit 1 (3,)
        >>> print(gj.reconstruct(graph, noisy, noise=0.001, resume=snapshots[-1]).mu.round(1))
        [1. 2. 3.]
    """

    method: str
    attempt: int
    stage: int
    steps: int
    misfit: float
    mu: Float[np.ndarray, " n"]
    task: str = ""
    seconds_left: float | None = None
    suspicions: tuple[str, ...] = ()


class OutOfTime(KeyboardInterrupt):
    """The time limit ends a search as Ctrl-C does."""


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Pulse:
    """Tells a listener what share of a long computation is done. Compiled code cannot call the
    host, so the listener is dropped on the way into it."""

    listener: Callable[[float], None] | None = None

    def __call__(self, share: Any) -> None:
        if self.listener is not None and not is_traced(share):
            self.listener(float(share))

    def tree_flatten(self) -> tuple[tuple, None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Pulse":
        return cls()


SILENT = Pulse()


@dataclass
class Task:
    """A part of the search, which takes at most so many `descents`. `done` counts them, with the
    share of the present one."""

    words: str = ""
    descents: int = 1
    done: float = 0.0
    started: float = field(default_factory=time.monotonic)

    def seconds_left(self) -> float | None:
        if self.done < LEAST_DONE:
            return None
        return (time.monotonic() - self.started) * max(self.descents / self.done - 1, 0)


@dataclass
class Monitor:
    """Counts the attempts and the steps of a fit, and passes each step on to the user's callback.

    Attributes:
        deadline: When the search must end, by `time.monotonic`.
        parent: For a trial on the side, the monitor of the fit itself.
        latest_share: The share of its descent that lay behind the `latest` step.
        step_seconds: The time between the last two steps.
        suspicions: As in `Progress`.
        log, hints: What the result will say.
    """

    method: str = ""
    callback: Callable[[Progress], None] | None = None
    deadline: float = math.inf
    parent: "Monitor | None" = None
    attempt: int = 0
    latest: Progress | None = None
    latest_share: float = 0.0
    task: Task = field(default_factory=Task)
    step_seconds: float = 0.0
    suspicions: tuple[str, ...] = ()
    history: list[float] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    _stepped: float = field(default_factory=time.monotonic)

    def aside(self) -> "Monitor":
        """For a trial whose steps are no part of the fit, but whose time is."""
        return Monitor(parent=self)

    def begin(self, task: str, descents: int = 1) -> None:
        self.task = Task(task, descents)

    @contextmanager
    def interlude(self, words: str) -> Iterator[Pulse]:
        """A task within the present one. It is shown from its first pulse on."""
        outer, inner = self.task, Task(words)

        def listen(share: float) -> None:
            self.task, inner.done = inner, share
            self.tick()

        yield Pulse(listen)
        # An interrupt does not come here, so that the log names the task that it ended.
        self.task = outer

    def end_descent(self) -> None:
        self.task.done = math.floor(self.task.done) + 1.0

    def report(self, stage: int, misfit: float, log_mu: Float[Array, " n"], share: float) -> None:
        """After a step, which has left this `share` of its descent behind."""
        self.task.done = max(self.task.done, math.floor(self.task.done) + share)
        self.step_seconds, self._stepped = time.monotonic() - self._stepped, time.monotonic()
        # A start that overflows has nothing to show, and nothing to go on from.
        if math.isfinite(misfit) and np.isfinite(log_mu).all():
            self.history.append(misfit)
            steps, mu = len(self.history), np.exp(log_mu)
            self.latest = Progress(self.method, self.attempt, stage, steps, misfit, mu)
            self.latest_share = share
        self.tick()

    def tick(self) -> None:
        """Shows the latest step, and ends the search if its time is up."""
        if self.parent is not None:
            self.parent.tick()
        elif self.latest is not None:
            if self.callback is not None:
                task = {"task": self.task.words, "seconds_left": self.task.seconds_left()}
                self.callback(replace(self.latest, suspicions=self.suspicions, **task))
            if time.monotonic() > self.deadline:
                raise OutOfTime
