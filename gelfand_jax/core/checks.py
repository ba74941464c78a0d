"""Checks of input, with messages that give the cause and the remedy."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool, Float, Inexact

from ..errors import InputError, Unsupported
from .arrays import is_compiling_all, to_host, xp
from .conventions import conventional
from .tracing import frozen, is_traced, on_host

# A dense matrix of this size takes 200 MB, and an eigensolver holds several.
DENSE_LIMIT = 5000
USE_A_RECORDING = (
    "On a graph this large, fit a recording with NDFit (--method nd-fit); to simulate, ask for "
    "the lowest modes or for a recording."
)
FOR_SAMPLERS = " For a sampler or a line search, gelfand_jax.nan_on_error() gives NaN instead."


# Being part of the key of JAX's caches, this also holds for functions that were jitted before.
_GIVES_NAN = jax.make_user_context(False)


@contextmanager
def nan_on_error() -> Iterator[None]:
    """Within this, a weight that is not positive or an unstable step gives NaN, and no exception.

    A sampler or a line search can then refuse the proposal. Use it in a `with` statement or as a
    decorator. Errors in shapes and labels are raised as ever.

    Yields:
        Nothing, so the `with` statement needs no `as`.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> with gj.nan_on_error():
        ...     values = gj.operators.laplacian(graph, [1.0, -2.0, 3.0], np.ones(4))
        >>> print(values)
        [nan nan nan]
    """
    with _GIVES_NAN(True):
        yield


@conventional
def nan_unless(ok: Bool[Array, ""], complain: Callable[..., None], *numbers: Any) -> Array:
    """1 if `ok`. Otherwise NaN, after `complain(*numbers)` has run on the host.

    Only code for one CPU device calls back. A callback would stall an accelerator, and cannot be
    exported. If it raised on one device of several, the others would wait for that one for ever.
    """

    def on_failure(ok: np.ndarray, *values: np.ndarray) -> np.float32:
        if not ok:  # under vmap both branches run
            complain(*map(np.asarray, values))
        return np.float32(1 if ok else np.nan)

    def call_back() -> Array:
        form = jax.ShapeDtypeStruct((), np.float32)
        function = partial(jax.pure_callback, on_failure, form, vmap_method="sequential")
        return _callback_p.bind(ok, *frozen(numbers), function=function, shape=())

    def fail() -> Array:
        if is_compiling_all():
            return jnp.float32(np.nan)
        return lax.platform_dependent(cpu=call_back, default=lambda: jnp.float32(np.nan))

    return lax.cond(ok, lambda: jnp.float32(1), fail)


# `function` calls back to the host, and gives 32-bit numbers of this `shape`. Only when a program
# is lowered is it known whether it is for `jax.export` or for several devices. They are then NaN.
_callback_p = Primitive("callback_or_nan")


def _lower_callback(context: Any, *operands: Any, function: Callable, shape: tuple) -> Any:
    axes = context.module_context.axis_context
    devices = axes.mesh.size if hasattr(axes, "mesh") else getattr(axes, "num_devices", 1)
    if devices > 1 or context.module_context.lowering_parameters.for_export:
        return mlir.lower_fun(lambda *_: [jnp.full(shape, np.nan, np.float32)])(context, *operands)
    return mlir.lower_fun(function, multiple_results=False)(context, *operands)


def _batch_callback(
    operands: Sequence[Any], axes: Sequence[int | None], *, function: Callable, shape: tuple
) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    over_batch = jax.vmap(function, tuple(axes))
    return _callback_p.bind(*operands, function=over_batch, shape=(size, *shape)), 0


_callback_p.def_impl(lambda *operands, function, shape: function(*operands))
_callback_p.def_abstract_eval(lambda *_, function, shape: ShapedArray(shape, np.dtype("float32")))
mlir.register_lowering(_callback_p, _lower_callback, cacheable=False)
batching.primitive_batchers[_callback_p] = _batch_callback


def require(value: Array, ok: Any, message: Callable[..., str], *numbers: Any) -> Array:
    """Pass `value` through, or raise `message(*numbers)`: now, or when traced code runs.

    The message outlives the trace, so it must not close over a tracer, or over a traced graph.
    """

    def complain(*values: Any) -> None:
        raise InputError(message(*values) + (FOR_SAMPLERS if is_compiled else ""))

    is_compiled = is_traced(ok)
    if _GIVES_NAN.value:
        return value * jnp.where(ok, 1, np.nan).astype(value.dtype)
    if is_compiled:
        return value * nan_unless(ok, complain, *numbers).astype(value.dtype)
    if not ok:
        complain(*map(on_host, numbers))
    return value


def as_real(values: Any, name: str) -> Float[Array, "..."]:
    """A floating-point JAX array. A concrete input stays concrete inside `jit`."""
    array = as_numbers(values, name, "real numbers")
    if jnp.iscomplexobj(array):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}. Convert it.")
    return array


def as_numbers(values: Any, name: str, wanted: str = "numbers") -> Inexact[Array, "..."]:
    """As `as_real`, and complex numbers pass too."""
    if not isinstance(values, jax.Array) and not is_traced(values):
        try:
            values = np.asarray(values)
        except ValueError:
            raise InputError(f"{name} has rows of unequal length. Give a regular array.") from None
        if values.dtype.kind not in "biufc":
            raise InputError(f"{name} must hold {wanted}, not {values.dtype}. Convert it.")
        values = values.astype(float) if values.dtype.kind in "biu" else values
    with jax.ensure_compile_time_eval():
        array = jax.device_put(values) if isinstance(values, np.ndarray) else jnp.asarray(values)
        return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else float)


def require_shape(array: Array, shape: tuple[int | None, ...], name: str, meaning: str) -> None:
    """None in `shape` stands for any length but zero."""
    if array.ndim != len(shape) or any(
        have == 0 if want is None else have != want
        for have, want in zip(array.shape, shape, strict=True)
    ):
        wanted = str(shape).replace("None", "any")
        raise InputError(f"{name} has shape {array.shape}, not {wanted}. Give {meaning}.")


def require_finite(array: Array, name: str, *, or_nan: bool = False) -> Array:
    host = on_host(array)
    if host is not None and (bad := np.isinf(host) if or_nan else ~np.isfinite(host)).any():
        where = tuple(np.argwhere(bad)[0].tolist())
        raise InputError(f"{name} holds {host[where]} at index {where}. Give finite values only.")
    return array


def require_positive(
    values: Float[Array, "..."], describe: Callable[[int], str], *, or_zero: bool = False
) -> Float[Array, "..."]:
    """`describe(i)` names entry i, as in "mu at vertex 7"."""

    def valid(x: Any) -> Any:
        return ((x >= 0) if or_zero else (x > 0)) & (x < np.inf)

    def message(x: np.ndarray) -> str:
        first = int(np.argmin(valid(x)))
        wanted = "zero or positive" if or_zero else "positive"
        return (
            f"{describe(first)} is {x.flat[first]:g}. It must be {wanted} and finite; correct it."
        )

    host = on_host(values)
    return require(values, valid(values if host is None else host).all(), message, values)


def by_index(name: str, shape: tuple[int, ...]) -> Callable[[int], str]:
    """Names the entries of an array for `require_positive`."""
    return lambda k: f"{name} at index {tuple(map(int, np.unravel_index(k, shape)))}"


def as_positive(value: Any, name: str, *, or_zero: bool = False) -> Float[Array, ""]:
    """A checked scalar."""
    array = as_real(value, name)
    require_shape(array, (), name, "a single number")
    return require_positive(array, lambda _: name, or_zero=or_zero)


def checked_std(std: Any, values: Array) -> Float[Array, "..."]:
    """Positive standard errors, in the shape of the values. A value that is NaN needs none."""
    std = as_real(std, "std")
    try:
        each = xp.broadcast_to(to_host(std), values.shape)
    except ValueError:
        raise InputError(
            f"std has shape {std.shape}, and the values have {values.shape}. Give one number, or "
            "one for each value."
        ) from None

    each = xp.where(xp.isnan(to_host(values)), 1.0, each)
    return require_positive(as_real(each, "std"), by_index("std", values.shape))


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise InputError(f"{name} is {value!r}. Give a whole number, static under jit.") from None
    if count < least:
        raise InputError(f"{name} is {count}, which is too small. Give at least {least}.")
    return count


def require_choice(value: Any, choices: Sequence[str], name: str) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}. Choose from {', '.join(choices)}.")


def require_dense_size(
    size: int, what: str, limit: int = DENSE_LIMIT, remedy: str = USE_A_RECORDING
) -> None:
    if size > limit:
        raise Unsupported(
            f"{what} needs dense matrices of size {size}, and the limit is {limit}. {remedy}"
        )
