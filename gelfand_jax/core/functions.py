"""A user's function as a pytree, so that it can be passed to compiled code and differentiated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from ..errors import InputError
from .arrays import pytree, static
from .checks import nan_on_error


@dataclass(frozen=True)
class _Program:
    """Two programs are equal if they come from the same function and read the same. Compiled code
    is then reused, though every fit traces the function afresh to see what it holds now."""

    identity: tuple
    text: str
    jaxpr: Any = field(compare=False)
    # It is held so that no other function can take over its identity.
    source: Any = field(compare=False)


@pytree
class Function:
    """A function from arrays to one array. The leaves are all the arrays that it holds, in its
    fields or in its closure."""

    arrays: list[Any]
    program: _Program = static()

    def __call__(self, *arguments: Any) -> Any:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.arrays, *arguments)[0]


def as_function(
    function: Callable[..., Any], name: str, *arguments: Any, source: Any = None
) -> tuple[Function, Any]:
    """The function for arrays like these, and the shape and type of its result.

    If the function only wraps the user's, `source` is the user's.
    """
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}. Give a function.")
    forms = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments]
    try:
        # A trial step may be unstable. The solver must then see NaN, and step back.
        with nan_on_error():
            # JAX remembers a trace by the function's identity, and so would miss a changed global.
            traced, form = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*forms)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of NumPy, and with "
            f"jnp.where in place of if. JAX says: {str(error).splitlines()[0]}"
        ) from error
    source = function if source is None else source
    parts, structure = jax.tree.flatten(source)
    identity = structure, *(id(part) for part in parts if callable(part))
    program = _Program(identity, str(traced.jaxpr), traced.jaxpr, source)
    with jax.ensure_compile_time_eval():
        return Function([jnp.asarray(x) for x in traced.consts], program), form
