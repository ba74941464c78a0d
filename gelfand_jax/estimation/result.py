"""What a reconstruction returns, and the verdict that comes with it."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import to_device, to_host, xp
from ..core.derivatives import safe_sqrt
from ..core.tracing import Aside, is_traced
from ..graph.edges import Label
from .budget import ErrorBudget, variance_of
from .display import Display, value_cells, yes_or_no

# With a relative standard error above this, a value is known to no more than one digit.
LOOSEST = 0.1
# The data must decide this share of a value for it to count as theirs.
RESOLVED = 0.5


class Flag(enum.IntFlag):
    UNREACHED = enum.auto()
    PROJECTION = enum.auto()
    UNCERTAIN = enum.auto()
    TWINS = enum.auto()
    AMBIGUOUS = enum.auto()
    NOT_POSITIVE = enum.auto()
    UNEXPLAINED = enum.auto()
    ABOVE_NOISE = enum.auto()
    TOO_LARGE = enum.auto()
    STRUCTURED = enum.auto()
    UNCHECKED = enum.auto()
    NOT_CONVERGED = enum.auto()
    UNSTABLE = enum.auto()
    INTERRUPTED = enum.auto()
    BEYOND_PRIOR = enum.auto()
    GROWING = enum.auto()
    CLIPPED = enum.auto()
    CUT_SHORT = enum.auto()
    DOUBTFUL_EDGES = enum.auto()

    def where(self, condition: Any) -> Int[Array, ""]:
        return xp.where(condition, np.int32(self.value), np.int32(0))


PARTIAL = Flag.UNREACHED | Flag.PROJECTION | Flag.UNCERTAIN | Flag.TWINS | Flag.AMBIGUOUS
PARTIAL |= Flag.CUT_SHORT | Flag.DOUBTFUL_EDGES
REASONS = {
    Flag.UNREACHED: "Layer stripping cannot reach every vertex. Add sensors, or use a fit.",
    Flag.PROJECTION: "Products of harmonic functions do not span the interior, so this is only "
    "the projection of mu onto their span. Use layer stripping or a fit.",
    Flag.UNCERTAIN: "Some weights are not determined: the data leave them free, or this method "
    "has lost them to noise or rounding.",
    Flag.TWINS: "The graph has symmetric twins, whose weights could be swapped without changing "
    "the data. Put a sensor on one of each pair.",
    Flag.AMBIGUOUS: "Other weights were found that explain the data equally well.",
    Flag.NOT_POSITIVE: "Some weights are not positive.",
    Flag.UNEXPLAINED: "The weights do not explain the data to within their noise. A fit may do "
    "better; if not, check the edge weights.",
    Flag.ABOVE_NOISE: "The misfit is above the given noise. The noise is larger than stated, the "
    "graph does not match the data, or the fit is in a wrong minimum.",
    Flag.TOO_LARGE: "The misfit is too large to be taken for noise. Check that the graph matches "
    "the data; if the noise really is that large, state it.",
    Flag.STRUCTURED: "The misfit is too structured to be noise. The data may come from other "
    "edge weights, or the fit is in a wrong minimum.",
    Flag.UNCHECKED: "There are too few data beyond the unknowns for the misfit to prove anything. "
    "With a few to spare, stating the noise is enough.",
    Flag.NOT_CONVERGED: "The fit did not converge.",
    Flag.UNSTABLE: "The time step is not stable for these weights. Use substeps.",
    Flag.INTERRUPTED: "The fit was interrupted; this is the best result so far.",
    Flag.BEYOND_PRIOR: "The data are met only by moving edges or gains far beyond their stated "
    "tolerance. The tolerance is too low, or the graph is wrong.",
    Flag.GROWING: "The fitted damping is negative, so the network would gain energy. Time must go "
    "as exp(+i omega t).",
    Flag.CLIPPED: "The force is clipped, and what is missing of it would pass for lighter weights.",
    Flag.CUT_SHORT: "The search was cut short, so other weights may explain the data as well, or "
    "better. Give it more time or more effort.",
    Flag.DOUBTFUL_EDGES: "A network with one spring more or less would explain the data as well.",
}


class Status(eqx.Module):
    """The verdict on a result, which reads and compares as one of three words.

    - "ok": every check was passed, and every weight is determined. If the weights are all fixed,
      the other unknowns take their place.
    - "partial": the weights that are marked as determined hold, and the others do not.
    - "doubtful": the result as a whole failed a check.

    It is true only if it is "ok". Under `jit` or `vmap`, use `ok`. It comes with a result, and is
    never built by you.

    Examples:
        With a sensor in the middle of a chain, the two ends could be swapped:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[1])
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> status = gj.reconstruct(graph, modes, gj.LayerStripping()).status
        >>> status == "partial", status.codes
        (True, ('unreached', 'twins'))
    """

    _flags: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is "ok". This also works under `jit` and `vmap`.

        Returns:
            A boolean array: a scalar for one result, and one entry for each in a batch.
        """
        return to_device(to_host(self._flags) == 0)

    @property
    def codes(self) -> tuple[str, ...]:
        """Why the status is not "ok", for a program to read.

        Returns:
            A short, stable name for each reason, such as "twins" or "above_noise". There are none
                if the status is "ok".
        """
        return tuple(str(flag.name).lower() for flag in Flag(int(self._flags)))

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the status is not "ok", for a person to read.

        Returns:
            An explanation for each of `codes`, in the same order.
        """
        return tuple(REASONS[flag] for flag in Flag(int(self._flags)))

    def __str__(self) -> str:
        if is_traced(self):
            return "traced"
        flags = np.asarray(self._flags)
        return str(
            np.select([flags == 0, flags & ~int(PARTIAL) == 0], ["ok", "partial"], "doubtful")
        )

    def __repr__(self) -> str:
        return f"Status({self})"

    def __bool__(self) -> bool:
        return bool(self.ok)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str | Status) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))


# The entries of `Result.fitted` whose labels are pairs of vertices.
OF_PAIRS = ("edges", "stiffness_errors", "edge_damping", "relative_edges", "doubtful_edges")


class Fitted(eqx.Module):
    """Quantities of one kind that a fit estimated beside the weights, as in `Result.fitted`.

    Attributes:
        labels: What each entry belongs to, such as a vertex, or a pair of them for an edge. Those
            of an `Unknown` just number its entries.
        value: The estimates, with one entry for each label; for an `Unknown`, in the shape of its
            start.
        std: Their standard errors, in the same shape.
        nominal: The values before the fit, in the same shape: the given weight for an edge, 1 for a
            gain, and 0 for damping. For what is unknown, it is where the fit began.
        determined: Whether the data pin each value down, in the same shape. That takes a fit that
            passed its checks, no competing value, and a standard error of at most 10%: of the
            value, or if that may be zero, of the size at which it would matter.

    Examples:
        The second spring is really 5% stiffer than the graph says, and the fit finds that:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph.replace(weights=[1.0, 1.05]), [1.0, 2.0, 3.0])
        >>> result = gj.reconstruct(graph, modes, noise=1e-4, edge_std=[0.1, 0.1], total_mu=6.0)
        >>> edges = result.fitted["edges"]
        >>> print(edges.labels, edges.nominal, edges.value.round(2))
        ((0, 1), (1, 2)) [1. 1.] [1.   1.05]
    """

    labels: tuple[Any, ...] = eqx.field(static=True, repr=False)
    value: Float[Array, "*shape"]
    std: Float[Array, "*shape"]
    nominal: Float[Array, "*shape"]
    determined: Bool[Array, "*shape"] = np.False_  # pyright: ignore[reportAssignmentType]
    _is_sought: bool = eqx.field(default=False, static=True, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases did not judge these values."""
        unjudged = {"determined": np.zeros(np.shape(state["value"]), bool), "_is_sought": False}
        vars(self).update(unjudged | state)


def judged(
    labels: tuple[Any, ...],
    value: Array,
    nominal: Array,
    std: Array,
    is_trusted: Any = True,
    size: Array | None = None,
    is_sought: bool = False,
) -> Fitted:
    """A value is determined if it is trusted, and precise beside this size, or else its own."""
    is_precise = std <= LOOSEST * xp.abs(value if size is None else size)
    return Fitted(labels, value, std, nominal, is_trusted & is_precise, is_sought)


class Estimate(NamedTuple):
    """What a method has found, before the verdict.

    Attributes:
        mu: The weights. With several states the other `logarithms` follow, as plain numbers.
        budget: Their errors.
        has_errors: Where those mean anything.
        trusted: The weights that the method vouches for.
        misfit, noise: Against the values that were compared, and `gain` times the user's.
    """

    mu: Float[Array, " n"]
    budget: ErrorBudget
    has_errors: Bool[Array, " n"]
    trusted: Bool[Array, " n"]
    resolution: Float[Array, " n"]
    misfit: Float[Array, ""]
    noise: Float[Array, ""]
    flags: Int[Array, ""]
    fitted: dict[str, Fitted] | None = None
    predicted: Any = None
    gain: Any = 1.0

    @property
    def std(self) -> Float[Array, " n"]:
        return xp.where(self.has_errors, safe_sqrt(variance_of(self.budget)), np.nan)

    def levels(self) -> dict[str, Float[Array, ""]]:
        """The misfit and the noise, as the user states a level."""
        return {"misfit": self.misfit / self.gain, "noise": self.noise / self.gain}

    @property
    def is_sound(self) -> bool:
        """Whether it has passed every check, though some weights may be undetermined."""
        return not int(self.flags) & ~int(PARTIAL)


class Result(eqx.Module):
    """The recovered weights, with their error bars and a verdict.

    It is returned by `reconstruct`, and never built by you. It is a pytree, can be pickled, and
    prints as a rounded table.

    The numbers of a fit are differentiable, but for `history`; of an explicit method, only `mu` is.
    Where there is no derivative, reverse mode raises an error that says why, and forward mode gives
    NaN.

    Attributes:
        mu: The weights, of shape (n,); NaN where the method has no estimate.
        std: Their standard errors in the units of mu, of shape (n,); NaN where there is none.
        determined: Whether the data, through this method, pin each weight down, of shape (n,). A
            weight with a standard error above 10% never counts as determined.
        status: The verdict and its reasons, as a `Status`.
        misfit: The distance between the data and their prediction, as a relative noise level: 0.02
            means about 2%.
        noise: The relative noise level behind `std`, given or estimated.
        resolution: The share of each weight that comes from the data, and not from regularisation,
            of shape (n,).
        covariance: The covariance of `mu`, of shape (n, n); None unless it was asked for.
        history: The misfit after each step of a fit, of shape (steps,); empty under `jit` and
            `vmap`.
        labels: The interior vertices, in the order of the arrays.
        method: The name of the method that gave the result, such as "modal-fit".
        twins: Groups of vertices whose weights could be swapped without changing the data.
        log: What was done, in words.
        hints: What would account for a failed check, and what the data leave free.
        fitted: What else a fit estimated, as a `Fitted` under the name of each `Unknown`, and under
            each of ours that applies: "edges", "ground", "stiffness_errors" (entries of the change
            in K), "stiffness_factor" (on all of an assembled matrix), "sensor_gains",
            "drive_gains", "sensor_delays", "force_noise" (the gain that a coherence allows),
            "damping" (Rayleigh's coefficients), "vertex_damping", "edge_damping", and the
            "damping_ratios" of the modes. If the edges are unknown and no weight is known,
            "relative_mu", "relative_edges" and "relative_ground" hold each over the total weight.
            `discover` may add "doubtful_edges" and "doubtful_ground".
        error_budget: The part of `std` that comes from each source, as a dictionary of arrays of
            shape (n,) whose squares add up to `std**2`. The sources are "noise", and as they apply
            "edges", "gains", "model", "prior", "competing minima", "regularisation", and the
            "prior of" an `Unknown`.
        predicted: The data that the fitted model gives, laid out as the measured ones; None if the
            method did not fit them directly. For a `Measurement` it is the array that its `predict`
            gives, and for a list of data it is a list.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> noisy = gj.add_noise(modes, 0.001, jax.random.key(0))
        >>> result = gj.reconstruct(graph, noisy, noise=0.001)
        >>> print(result.labels, result.mu.round(1), result.determined)
        (0, 1, 2) [1. 2. 3.] [ True  True  True]
        >>> print((100 * result.std / result.mu).round(1))  # in percent
        [0.1 0.1 0.3]
    """

    mu: Float[Array, " n"]
    std: Float[Array, " n"]
    determined: Bool[Array, " n"]
    status: Status
    misfit: Float[Array, ""]
    noise: Float[Array, ""]
    resolution: Float[Array, " n"]
    covariance: Float[Array, "n n"] | None
    history: Float[Array, " steps"]
    labels: tuple[Label, ...] = eqx.field(static=True, repr=False)
    method: str = eqx.field(static=True)
    twins: tuple[tuple[Label, ...], ...] = eqx.field(static=True)
    log: tuple[str, ...] = eqx.field(static=True)
    hints: tuple[str, ...] = eqx.field(static=True)
    fitted: dict[str, Fitted] = eqx.field(default_factory=dict)
    predicted: Any = eqx.field(default=None, repr=False)
    error_budget: dict[str, Float[Array, " n"]] = eqx.field(default_factory=dict, repr=False)
    _ending: Aside = eqx.field(default_factory=Aside, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Results that were pickled by earlier releases have no error budget."""
        vars(self).update({"error_budget": {}, "_ending": Aside()} | state)

    @property
    def problem(self) -> Any:
        """The problem that the search ended on, with the model and the noise that it chose.

        Returns:
            A `Problem`, from which a sampler can go on. It is None for an explicit method, for
                `changes` and for a fit that was ended early; and once the result has been pickled,
                or has passed through a JAX transformation.
        """
        return self._ending.held

    @property
    def params(self) -> dict[str, Array] | None:
        """The minimum of `problem`, whose `refine` gives the same weights from there.

        Returns:
            A dictionary like `problem.initial`; or None, if there is no `problem`.
        """
        return None if self.problem is None else self.problem.initial

    @property
    def rough(self) -> Bool[Array, ""]:
        """Whether the error bars are only a guide.

        Returns:
            A boolean scalar, which is true if the status is "doubtful".
        """
        return to_device(to_host(self.status._flags) & ~int(PARTIAL) != 0)

    def __repr__(self) -> str:
        return display_of(self).shortened().text() if is_single(self, 1) else super().__repr__()

    def _repr_html_(self) -> str | None:
        return display_of(self).shortened().html() if is_single(self, 1) else None


def is_single(found: Any, axes: int) -> bool:
    """Whether it holds the plain values of one result. A traced one, a batch, and a tree of the
    same shape that holds gradients or anything else have no table."""
    arrays = found.mu, found.std, found.determined, found.status._flags
    if not all(isinstance(x, Array | np.ndarray) and not is_traced(x) for x in arrays):
        return False
    return found.mu.ndim == axes and found.determined.dtype == bool and not arrays[-1].ndim


def verdict_in_words(result: Result) -> str:
    figures = [
        f"{name} {float(x):.2g}"
        for name, x in (("misfit", result.misfit), ("noise", result.noise))
        if float(x) >= 0
    ]
    count = f"{np.count_nonzero(result.determined)} of {len(result.labels)}"
    verdict = f"{result.status}: {result.method} determined {count} weights"
    return f"{verdict}; {', '.join(figures)}." if figures else f"{verdict}."


def _rows(labels: Any, *columns: Array) -> list[tuple[str, ...]]:
    rows = []
    for label, value, std, determined in zip(
        labels, *(np.ravel(x).tolist() for x in columns), strict=True
    ):
        has_share = value and np.isfinite(std / value)
        percent = f"{float(f'{100 * std / abs(value):.2g}'):g}" if has_share else "-"
        rows.append((str(label), *value_cells(value, std), percent, yes_or_no(determined)))
    return rows


def entry_names(name: str, found: Fitted) -> list[str]:
    """What a table calls each entry of something that was sought."""
    if name == "edges":
        return [f"edge {u}-{v}" for u, v in found.labels]
    if name in ("ground", "drive_gains"):
        return [f"{name.replace('_gains', ' gain')} at {label}" for label in found.labels]
    return [f"{name}{list(index) or ''}" for index in np.ndindex(found.value.shape)]


def display_of(result: Result) -> Display:
    """Whatever else was sought follows the weights."""
    rows = [("vertex", "mu", "std", "std %", "determined")]
    rows += _rows(result.labels, result.mu, result.std, result.determined)
    for name, found in result.fitted.items():
        if found._is_sought:
            rows += _rows(entry_names(name, found), found.value, found.std, found.determined)
    return Display(verdict_in_words(result), rows, result.status.reasons + result.hints)
