"""The user's own unknowns: their checks, and their blocks."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, to_host, xp
from ..core.checks import require_positive
from ..core.functions import Function, as_function
from ..core.precision import in_double
from ..core.tracing import on_host
from ..data.unknown import Parametrised, Unknown
from ..errors import InputError
from ..graph.graph import Graph
from .blocks import WEAK_LOG_STD, Variable
from .budget import PRIOR
from .discrepancy import BLOCKS, POWERS

# The names of our own arguments, fields, blocks and entries of `Result.fitted`.
RESERVED = {
    *("graph", "mu", "log_mu", "springs", "edges", "ground", "grounding", "added"),
    *("mu_formula", "edges_formula", "mu_changes", "spring_changes"),
    *("relative_mu", "relative_edges", "relative_ground"),
    *("stiffness_factor", "stiffness_errors", "sensor_gains", "drive_gains", "force_noise"),
    *("damping", "vertex_damping", "edge_damping", "damping_ratios"),
    *("weight_rates", "spring_rates", "dashpots", "sensor_delays", *BLOCKS, *POWERS),
}
# The very weak prior of an unknown of either sign is this many times its likely size.
WEAK_SIZES = 100.0
# An unknown that hardly moves the data at its start is not taken to be more than this many times as
# large as it is there.
LARGEST_GROWTH = 1e6


class Traced(NamedTuple):
    """A `Parametrised`, checked. Its `function` takes the unknowns in the order of their names."""

    function: Function
    unknowns: dict[str, Unknown]

    @property
    def size(self) -> int:
        return self.function.program.jaxpr.outvars[0].aval.size

    def at_start(self) -> Float[Array, " size"]:
        with jax.ensure_compile_time_eval():
            return to_host(self.function(*(x.start for x in self.unknowns.values())))


def merged(several: Iterable[Mapping[str, Unknown]]) -> dict[str, Unknown]:
    """One name in two places is one unknown. It has the first start, and the first prior that is
    stated."""
    found: dict[str, Unknown] = {}
    for name, new in (pair for unknowns in several for pair in unknowns.items()):
        if name in RESERVED:
            raise InputError(f"The name {name!r} is one of ours. Give that unknown another.")
        old = found.setdefault(name, new)
        if old.start.shape != new.start.shape:
            raise InputError(
                f"The unknown {name!r} has the shape {old.start.shape} in one place, and "
                f"{new.start.shape} in another. Make them agree, or rename one."
            )
        if old.positive != new.positive or _priors_differ(old, new):
            raise InputError(
                f"The unknown {name!r} has two different priors, or is positive in only one place. "
                "Give the same Unknown in both, or rename one."
            )
        if old.std is None and new.std is not None:
            found[name] = new
    return dict(sorted(found.items()))


def _priors_differ(one: Unknown, other: Unknown) -> bool:
    if one.std is None or other.std is None:
        return False
    pairs = [map(on_host, pair) for pair in ((one.start, other.start), (one.std, other.std))]
    return any(a is not None and b is not None and (a != b).any() for a, b in pairs)


def require_arguments(
    function: Callable[..., Any], name: str, leading: tuple[str, ...], unknowns: Iterable[str]
) -> None:
    """It must take the `leading` arguments, and then each unknown by its name."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return  # a built-in function shows none
    try:
        signature.bind_partial(*leading, **dict.fromkeys(unknowns))
        signature.bind(*leading, **dict.fromkeys(unknowns))
    except TypeError as error:
        call = ", ".join([*leading, *(f"{x}=..." for x in unknowns)])
        raise InputError(
            f"{name} cannot be called as {name}({call}): {error}. It needs an argument for each "
            "unknown, and an unknown for each further argument."
        ) from None


def _traced(given: Any, name: str, shapes: list[tuple[int]], meaning: str) -> Traced:
    if not isinstance(given, Parametrised):
        raise InputError(
            f"{name} is a {type(given).__name__}. Give a Parametrised; a first guess of the "
            "weights is the `start` of a fit, and known edges belong in the graph."
        )
    unknowns = in_double(given.unknowns)
    require_arguments(given.function, "function", (), unknowns)

    def call(function: Any, *arrays: Array) -> Array:
        return jnp.asarray(function(**dict(zip(unknowns, arrays, strict=True)))) * np.float64(1)

    starts = [x.start for x in unknowns.values()]
    function, form = as_function(given.function, f"The function of {name}", starts, call)
    if form.shape not in shapes or form.dtype.kind != "f":
        raise InputError(
            f"The function of {name} returns {form.dtype} of shape {form.shape}, not real numbers "
            f"of shape {shapes[0]}. Return {meaning}."
        )
    return Traced(function, unknowns)


def traced_weights(graph: Graph, mu: Any) -> Traced:
    labels = graph.interior
    traced = _traced(mu, "mu", [(len(labels),)], "a weight for each interior vertex")
    if (start := on_host(detached(traced).at_start())) is not None:
        require_positive(start, lambda x: f"At its start, the function's mu at vertex {labels[x]}")  # pyright: ignore[reportArgumentType]
    return traced


def traced_edges(graph: Graph, edges: Any) -> Traced:
    count, meaning = len(graph.weights), "a weight for each edge, and then perhaps the grounding"
    traced = _traced(edges, "edges", [(count,), (count + len(graph.ground),)], meaning)
    start: Any = on_host(detached(traced).at_start())
    # The entries of an assembled matrix have either sign.
    if start is not None and not graph._topology.is_assembled:
        about, ends = "At its start, the function's", graph.edges
        require_positive(start[:count], lambda e: f"{about} edge {ends[e][0]}-{ends[e][1]}")
        require_positive(start[count:], lambda _: f"{about} grounding", or_zero=True)
    return traced


def variable_block(name: str, unknown: Unknown, reach: Float[Array, " size"] | None) -> Variable:
    """`reach` is the change of each entry that would alter the data by their own size.

    A descent takes steps of the order of 1 in each unknown. So one of either sign gets a unit that
    is no larger than its reach, nor than its start, if that is not zero.
    """
    start, std = to_host((unknown.start, unknown.std))
    unit, widest = xp.ones(start.size), WEAK_LOG_STD
    if not unknown.positive:
        size = detached(xp.abs(start).max())
        fallback = xp.where(size > 0, size, 1.0 if std is None else detached(std.max()))
        reach = fallback if reach is None else xp.where(reach < np.inf, reach, fallback)
        largest = xp.where((size > 0) | (std is not None), fallback, np.inf)
        # Powers of 2 stay put under small changes of the input, as a derivative assumes.
        unit = unit * xp.exp2(xp.round(xp.log2(xp.minimum(reach, largest))))
        likely = xp.clip(reach, size, LARGEST_GROWTH * unit)
        widest = WEAK_SIZES * xp.exp2(xp.round(xp.log2(xp.maximum(likely, size))))
    return Variable(
        name,
        name,
        (widest if std is None else std.ravel()) / unit,
        start,
        unit,
        unknown.positive,
        mean=xp.zeros(start.size),
        is_weak=xp.full(start.size, std is None),
        is_sought=True,
        source=PRIOR if std is None else f"prior of {name}",
    )
