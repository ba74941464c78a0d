"""Fits and studies need 64 bits, and JAX starts with 32. A plain call turns them on for itself."""

import functools
from typing import Any

import jax
import numpy as np

from ..errors import InputError
from .arrays import to_device, to_host
from .tracing import Aside, Tree, is_staging, is_traced

NEEDS_X64 = (
    "{} needs 64-bit arithmetic. A plain call turns that on for itself, but under jit, vmap or "
    "grad it cannot. Put the whole transformed call inside `with jax.enable_x64():`, or run this "
    'before you make any array: jax.config.update("jax_enable_x64", True)'
)
# Data that were simulated in 32 bits can be off by up to this share, and in a pattern.
SINGLE_ROUNDING = 2e-5
_WIDER = {np.dtype(a): np.dtype(b) for a, b in (("f4", "f8"), ("c8", "c16"))}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()} | {np.dtype("i8"): np.dtype("i4")}

# It is part of the key of JAX's caches, so compiled code may depend on it.
_IS_BORROWED = jax.make_user_context(False)


def has_single_precision() -> bool:
    """Whether the user works in 32 bits, though the running call has turned on 64."""
    return _IS_BORROWED.value


def in_double_precision(function: Tree) -> Tree:
    """Runs it with 64 bits on, and gives its results in the precision that the user's JAX has."""
    wrapped: Any = function

    @functools.wraps(wrapped)
    def call(*arguments: Any, **options: Any) -> Any:
        if _has_x64():
            return wrapped(*arguments, **options)
        require_plain_call(wrapped, ())
        with jax.enable_x64(True), _IS_BORROWED(True):
            output = wrapped(*arguments, **options)
        # A tracer may have come in through a closure or a tolerance.
        require_plain_call(wrapped, output)
        return _converted(output, _NARROWER)

    return call  # pyright: ignore[reportReturnType]


def require_plain_call(function: Any, values: Any) -> None:
    """A transformation would go on after the call, with 64 bits off again."""
    if not _has_x64() and (is_traced(values) or is_staging()):
        raise InputError(NEEDS_X64.format(function.__qualname__.removesuffix(".__init__")))


def _has_x64() -> bool:
    return jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]


def in_double(tree: Tree) -> Tree:
    """With its 32-bit arrays widened. If it has none it is not copied, since a copy of a spectrum
    loses some derivatives."""
    is_double = all(getattr(x, "dtype", None) not in _WIDER for x in jax.tree.leaves(tree))
    return tree if is_double else _converted(tree, _WIDER)


def _converted(tree: Tree, dtypes: dict[np.dtype, np.dtype]) -> Tree:
    def converted(leaf: Any) -> Any:
        dtype = dtypes.get(leaf.dtype) if isinstance(leaf, jax.Array) else None
        return leaf if dtype is None else to_device(to_host(leaf).astype(dtype))

    return jax.tree.map(converted, tree, is_leaf=lambda x: isinstance(x, Aside))
