"""Attaching a derivative to a value that was computed without one.

A fit runs on frozen inputs, so `grad` cannot change what it finds. Its derivative is attached
afterwards, in one of three ways:

- `with_derivative`, for what is nearly always wanted;
- `with_deferred_derivative`, for what is costly and seldom wanted;
- `without_derivative`, for what has none. It raises an error, where a frozen value would give zero.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..errors import InputError
from .tracing import Tree, batched_with, is_traced, replaced

# `jacfwd` takes a deferred derivative in so many directions at once, which bounds its memory.
DIRECTIONS_AT_ONCE = 16
NO_SECOND_DERIVATIVE = "Of a result, only mu has second derivatives."

# Takes the leaves of the inputs and then the tangents of those that vary. It gives the tangents of
# the values, and is linear in the tangents.
Pushforward = Callable[..., list[Any]]


def with_derivative(values: Tree, function: Callable[[Any], Tree], inputs: Any) -> Tree:
    """`values`, with the derivative of `function(inputs)`. The function runs only if something is
    differentiated. It must not close over tracers."""
    return _attached(
        values, function, inputs, lambda push, leaves, changes: push(*leaves, *changes)
    )


def with_deferred_derivative(values: Tree, function: Callable[[Any], Tree], inputs: Any) -> Tree:
    """As `with_derivative`. But in reverse mode and under `jit`, the function is not even traced
    unless the derivative of these values is used."""
    return _attached(values, function, inputs, partial(_defer, like=_forms(values)))


def without_derivative(values: Tree, inputs: Any, why: str) -> Tree:
    """`values`, which depend on `inputs` in a way that cannot be differentiated.

    Reverse mode raises `why` if their derivative is used. Forward mode computes the tangent of
    every value, used or not, so it gives NaN instead.
    """
    like = _forms(values)

    def refuse(_: Pushforward, __: Sequence[Any], changes: Sequence[Any]) -> list[Any]:
        return _undefined(changes, like, why)

    return _attached(values, lambda _: None, inputs, refuse)


def _forms(values: Any) -> tuple[ShapedArray, ...]:
    """A rule outlives the trace that it was made in, so it keeps these in place of tracers."""
    return tuple(ShapedArray(np.shape(x), jnp.result_type(x)) for x in jax.tree.leaves(values))


def _attached(values: Tree, function: Callable[[Any], Any], inputs: Any, apply: Any) -> Tree:
    """`apply(pushforward, leaves, changes)` gives the tangents of the values."""
    if not is_traced(inputs) or not any(map(np.size, jax.tree.leaves(values))):
        return values
    leaves, structure = jax.tree.flatten(inputs)
    outputs, output_structure = jax.tree.flatten(values)
    count = len(leaves)  # the rule must not keep the leaves themselves, which are tracers

    @jax.custom_jvp
    def identity(outputs: list[Any], leaves: list[Any]) -> list[Any]:
        return batched_with(outputs, leaves)

    def rule(primals: tuple, tangents: tuple) -> tuple[list[Any], list[Any]]:
        # An input that does not vary is left out. A zero tangent would cost as much as any other,
        # and would turn into NaN beside an input that is NaN to mean "not stated".
        varying = [k for k, change in enumerate(tangents[1]) if _varies(change)]
        if not varying:
            return identity(*primals), [jnp.zeros_like(x) for x in primals[0]]

        def push(*arguments: Any) -> list[Any]:
            held, changes = arguments[:count], arguments[count:]

            def of_varying(*some: Any) -> list[Any]:
                return jax.tree.leaves(function(structure.unflatten(replaced(held, varying, some))))

            return jax.jvp(of_varying, tuple(held[k] for k in varying), changes)[1]

        return identity(*primals), apply(push, primals[1], [tangents[1][k] for k in varying])

    identity.defjvp(rule, symbolic_zeros=True)
    return output_structure.unflatten(identity([jnp.asarray(x) for x in outputs], leaves))


def _varies(tangent: Any) -> bool:
    if isinstance(tangent, SymbolicZero | ad.Zero):
        return False
    return tangent.dtype != jax.dtypes.float0 and np.size(tangent) > 0


# A linear map that JAX stages as one opaque operation. `function` is a `Pushforward`, the first
# `held` operands are its leaves, and `refusal` is the error for reverse mode, if there is one.
_deferred_p = Primitive("deferred_derivative")
_deferred_p.multiple_results = True


def _defer(
    push: Pushforward,
    leaves: Sequence[Any],
    changes: Sequence[Any],
    like: tuple[ShapedArray, ...],
    refusal: str | None = None,
) -> list[Any]:
    operands = [jnp.asarray(x) for x in (*leaves, *changes)]
    options = {"function": push, "held": len(leaves), "shapes": like, "refusal": refusal}
    return list(_deferred_p.bind(*operands, **options))


def _undefined(changes: Sequence[Any], like: tuple[ShapedArray, ...], why: str) -> list[Any]:
    def nans(*_: Any) -> list[Any]:
        return [jnp.full(x.shape, np.nan, x.dtype) for x in like]

    return _defer(nans, [], changes, like, why)


def _evaluate(*operands: Any, function: Pushforward, **_: Any) -> list[Any]:
    # This is traced late, when the public function that set the promotion has returned.
    with jax.numpy_dtype_promotion("standard"):
        return function(*operands)


def _transpose(
    cotangents: list[Any], *operands: Any, function: Pushforward, refusal: str | None, **_: Any
) -> list[Any]:
    # A value whose derivative is not used is left out, or a NaN in it would spoil the others.
    used = [k for k, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    if not used:
        return [None] * len(operands)
    if refusal is not None:
        raise InputError(refusal)
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]

    def of_linear(*some: Any) -> list[Any]:
        outputs = _evaluate(*replaced(operands, linear, some), function=function)
        return [outputs[k] for k in used]

    forms = [jax.ShapeDtypeStruct(operands[k].aval.shape, operands[k].aval.dtype) for k in linear]
    pulled = jax.linear_transpose(of_linear, *forms)([cotangents[k] for k in used])
    by_place = dict(zip(linear, pulled, strict=True))
    return [by_place.get(k) for k in range(len(operands))]


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, function: Pushforward, **options: Any
) -> tuple[list[Any], list[int]]:
    batched = [k for k, axis in enumerate(axes) if axis is not None]
    operands = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
    ]
    size = len(operands[batched[0]])

    def over_batch(*arrays: Any) -> list[Any]:
        def single(some: list[Any]) -> list[Any]:
            return function(*replaced(arrays, batched, some))

        at_once = min(size, DIRECTIONS_AT_ONCE)
        return jax.lax.map(single, [arrays[k] for k in batched], batch_size=at_once)

    options["shapes"] = tuple(x.update(shape=(size, *x.shape)) for x in options["shapes"])
    outputs = _deferred_p.bind(*operands, function=over_batch, **options)
    return list(outputs), [0] * len(outputs)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], **options: Any) -> tuple:
    outputs = list(_deferred_p.bind(*primals, **options))
    changes = [change for change in tangents if _varies(change)]
    return outputs, _undefined(changes, _forms(outputs), NO_SECOND_DERIVATIVE)


_deferred_p.def_impl(_evaluate)
_deferred_p.def_abstract_eval(lambda *_, shapes, **__: shapes)
mlir.register_lowering(_deferred_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_deferred_p] = _differentiate
ad.primitive_transposes[_deferred_p] = _transpose
batching.primitive_batchers[_deferred_p] = _batch
