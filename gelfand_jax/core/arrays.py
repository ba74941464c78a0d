"""One spelling for the small arithmetic between compiled kernels.

XLA takes about 15 ms to compile each operation, which bookkeeping never earns back. So it is
written with `xp`, whose functions are NumPy's on NumPy arrays and JAX's on anything traced. The
same lines then run at once in a plain call, and are staged under `jit` and `vmap`.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from .tracing import Output, Tree, frozen, is_traced

Arguments = ParamSpec("Arguments")
Class = TypeVar("Class", bound=type)
# From matrices of this size on, BLAS may use all its threads. See `host_arithmetic`.
THREADED_FROM = 600
# Added to a size that may be zero, before dividing by it or taking its logarithm. It is far below
# any real size in any units, and its reciprocal is still finite.
TINY = 1e-300


# Checked first, because a test for `jax.Array` is slow.
_HOST_TYPES = frozenset({np.ndarray, np.float64, np.int64, np.bool_, float, int, bool})


def in_jax(*values: Any) -> bool:
    """Whether any of the values, or of the lists of values, is a JAX array or a tracer."""
    for value in values:
        if (kind := type(value)) in _HOST_TYPES:
            continue
        if in_jax(*value) if kind in (list, tuple) else isinstance(value, jax.Array):
            return True
    return False


class _Dispatcher:
    def __init__(self, *modules: Any) -> None:
        self.modules = modules

    def __getattr__(self, name: str) -> Callable[..., Any]:
        on_host, on_device = (getattr(module, name) for module in self.modules)

        def call(*arguments: Any, **options: Any) -> Any:
            return (on_device if in_jax(*arguments) else on_host)(*arguments, **options)

        setattr(self, name, call)
        return call


xp: Any = _Dispatcher(np, jnp)
xp.fft = _Dispatcher(np.fft, jnp.fft)


def to_host(tree: Tree) -> Tree:
    """The tree with NumPy arrays in place of its concrete JAX arrays."""
    return jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), tree)


def detached(tree: Tree) -> Tree:
    """The tree without derivatives, and on the host unless `jit` or `vmap` hides it."""
    return to_host(frozen(tree))


def to_device(tree: Tree) -> Tree:
    """The tree with JAX arrays only, as a user expects them."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda x: x if in_jax(x) else jax.device_put(np.asarray(x)), tree)


def kernel(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """`jit`, with concrete results handed back as NumPy arrays."""
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        output = compiled(*arguments, **options)
        return output if is_traced(output) else jax.tree.map(np.asarray, output)

    return call


def dense(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For dense algebra that is written with `xp`. XLA would call the same BLAS on the CPU, so
    there concrete values go to NumPy. Elsewhere, and under any transformation, it is a `kernel`."""
    compiled = kernel(function)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        leaves, structure = jax.tree.flatten((arguments, options))
        if any(type(x) not in _HOST_TYPES and is_traced(x) for x in leaves) or not _on_cpu():
            return compiled(*arguments, **options)
        arguments, options = structure.unflatten(map(np.asarray, leaves))  # pyright: ignore[reportAssignmentType]
        with np.errstate(all="ignore"):
            return function(*arguments, **options)

    return call


def is_compiling_all() -> bool:
    """Whether fits take the accelerator's path, on which all their arithmetic is compiled."""
    return not _on_cpu()


def _on_cpu() -> bool:
    if os.environ.get("GELFAND_JAX_COMPILE_ALL", "0") not in ("", "0"):
        return False
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


def add_at(array: Any, index: Any, values: Any) -> Any:
    """`array.at[index].add(values)`."""
    if in_jax(array, index, values):
        return jnp.asarray(array).at[index].add(values)
    total = array.copy()
    np.add.at(total, index, values)
    return total


def added_in_place(array: Any, slices: tuple[slice, ...], values: Any) -> Any:
    """`array.at[slices].add(values)`, which overwrites a NumPy array."""
    if in_jax(array, values):
        return jnp.asarray(array).at[slices].add(values)
    array[slices] += values
    return array


def max_at(array: Any, index: Any, values: Any) -> Any:
    """`array.at[index].max(values)`."""
    if in_jax(array, index, values):
        return jnp.asarray(array).at[index].max(values)
    largest = array.copy()
    np.maximum.at(largest, index, values)
    return largest


def set_at(array: Any, index: Any, values: Any) -> Any:
    """`array.at[index].set(values)`."""
    if in_jax(array, index, values):
        return jnp.asarray(array).at[index].set(values)
    changed = array.copy()
    changed[index] = values
    return changed


def set_in_place(array: Any, index: Any, values: Any) -> Any:
    """`array.at[index].set(values)`, which overwrites a NumPy array."""
    if in_jax(array, index, values):
        return jnp.asarray(array).at[index].set(values)
    array[index] = values
    return array


def fft_length(least: int) -> int:
    """A length at which the FFT is quick."""
    from scipy.fft import next_fast_len

    return next_fast_len(least, real=True) or least


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` that compiled code may branch on."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: Class) -> Class:
    """A frozen dataclass that JAX sees into. It is far cheaper to pass than an Equinox module.

    JAX's own `register_dataclass` would do, but it takes the structures of two classes with like
    fields to be equal. Now and then `jit` then runs the code that it compiled for the other class.
    """
    every = fields(dataclass(frozen=True, eq=False)(cls))
    statics = [x.name for x in every if x.metadata.get("static")]
    children = [x.name for x in every if x.name not in statics]
    names, keys = children + statics, [jax.tree_util.GetAttrKey(x) for x in children]

    def flatten(node: Any) -> tuple[list, tuple]:
        value = vars(node).__getitem__
        return list(map(value, children)), tuple(map(value, statics))

    def flatten_with_keys(node: Any) -> tuple[list, tuple]:
        values, description = flatten(node)
        return list(zip(keys, values, strict=True)), description

    def unflatten(description: tuple, values: Iterable) -> Any:
        node = object.__new__(cls)
        vars(node).update(zip(names, (*values, *description), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


@contextmanager
def host_arithmetic(size: int) -> Iterator[None]:
    """NumPy as `xp` needs it, for matrices of this size. NaN and infinity are values, as in JAX;
    and on small matrices BLAS keeps to one thread, as its others would spin on XLA's cores.
    Large matrices within a small problem get those threads back."""
    with np.errstate(all="ignore"), _BLAS.limited(size < THREADED_FROM):
        yield


class _BlasThreads:
    """The limit belongs to the whole process, and calls in several threads end in any order. So
    the latest call that is still running decides, and the last to end restores what was there."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls: dict[object, bool] = {}
        self.limiter: Any = None

    @contextmanager
    def limited(self, to_one: bool) -> Iterator[None]:
        call = object()
        try:
            with self.lock:
                self.calls[call] = to_one
                self._apply()
            yield
        finally:
            with self.lock:
                self.calls.pop(call, None)
                self._apply()

    def _apply(self) -> None:
        to_one = next(reversed(self.calls.values()), False)
        if to_one and self.limiter is None:
            self.limiter = _thread_pools().select(user_api="blas").limit(limits=1)
        elif not to_one and self.limiter is not None:
            self.limiter.restore_original_limits()
            self.limiter = None


_BLAS = _BlasThreads()


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found

    return ThreadpoolController()
