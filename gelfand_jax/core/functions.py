"""A user's function as a pytree, so that it can be passed to compiled code and differentiated."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr

from ..errors import InputError
from .arrays import pytree, static
from .checks import nan_on_error


@dataclass(frozen=True)
class _Program:
    """Two programs are equal if they come from the same function and read the same. Compiled code
    is then reused, though every fit traces the function afresh to see what it holds now."""

    identity: tuple
    text: tuple
    jaxpr: Any = field(compare=False)
    # It is held so that no other function can take over its identity.
    source: Any = field(compare=False)


@pytree
class Function:
    """A function from arrays to one array. The leaves are all the arrays that it holds, in its
    fields or in its closure."""

    closure: list[Any]
    fields: list[Any]
    program: _Program = static()

    def __call__(self, *arguments: Any) -> Any:
        return eval_jaxpr(self.program.jaxpr, self.closure, *self.fields, *arguments)[0]


def as_function(
    function: Callable[..., Any],
    name: str,
    arguments: Sequence[Any],
    call: Callable[..., Any] = lambda function, *arrays: function(*arrays),
) -> tuple[Function, Any]:
    """The function for arrays like these, and the shape and type of its result.

    `call(function, *arrays)` applies it, where the user's function takes more than arrays.
    """
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}. Give a function.")
    # Its own arrays are traced as arguments, so that no derivative rule inside it keeps old ones.
    own, rest = eqx.partition(function, eqx.is_inexact_array)

    def apply(own: Any, *arrays: Any) -> Any:
        return call(eqx.combine(own, rest), *arrays)

    forms = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments]
    try:
        # A trial step may be unstable. The solver must then see NaN, and step back.
        with nan_on_error():
            traced, form = jax.make_jaxpr(apply, return_shape=True)(own, *forms)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of NumPy, and with "
            f"jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
        ) from error
    parts, structure = jax.tree.flatten(rest)
    identity = structure, *(id(part) for part in parts if callable(part))
    text = str(traced.jaxpr), *_inner_constants(traced.jaxpr)
    with jax.ensure_compile_time_eval():
        closure, fields = (
            [jnp.asarray(x) for x in xs] for xs in (traced.consts, jax.tree.leaves(own))
        )
    return Function(closure, fields, _Program(identity, text, traced.jaxpr, rest)), form


def _inner_constants(jaxpr: Any) -> Iterator[bytes]:
    """The arrays that a nested `jit` has captured, which the text of a program does not show."""
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from map(_as_bytes, getattr(inner, "consts", ()))
                yield from _inner_constants(inner)


def _as_bytes(array: Any) -> bytes:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()
