"""Code that runs the same on concrete values and under `jit` or `vmap`.

On concrete values the loops here are Python loops, so that a fit can report progress and be
interrupted. On tracers they are `lax` loops.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")
Output = TypeVar("Output")


@jax.tree_util.register_pytree_node_class
class Aside:
    """Keeps an object beside a pytree. JAX sees nothing in it, so a transformation or a
    `tree.map` leaves it empty, and so does pickling."""

    def __init__(self, held: Any = None) -> None:
        self.held = held

    def __reduce__(self) -> tuple:
        return Aside, ()

    def tree_flatten(self) -> tuple[tuple, None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: Any) -> "Aside":
        return cls()


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether we are inside `jit`, where even operations on constants give tracers."""
    return is_traced(jax.device_put(np.zeros(())))


def frozen(tree: Tree) -> Tree:
    """The tree without derivatives. Under a bare `grad` or `jvp` this makes it concrete."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


def on_host(array: Any) -> np.ndarray | None:
    """The value of an array, or None where `jit` or `vmap` hides it."""
    array = frozen(array)
    return None if is_traced(array) else np.asarray(array)


def is_hidden(tree: Any) -> bool:
    """Whether `jit` or `vmap` hides any value in the tree, so that code cannot choose by it."""
    return is_traced(frozen(tree)) or is_staging()


def replaced(items: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """A copy of the items, with new ones in these places."""
    return list((dict(enumerate(items)) | dict(zip(places, new, strict=True))).values())


def mapped(function: Callable[[Any], Any], values: Any) -> Any:
    """The function at each value along the first axis, one at a time."""
    if not is_traced(values) and not is_traced(first := function(values[0])):
        return np.stack([first, *map(function, values[1:])])
    return lax.map(function, values)


def folded(step: Callable[[Tree, Any], Tree], state: Tree, values: Any) -> Tree:
    """The state after a step for each entry along the first axis of the values."""
    if is_traced((state, values)):
        return lax.scan(lambda state, x: (step(state, x), None), state, values)[0]
    for index in range(len(jax.tree.leaves(values)[0])):
        state = step(state, jax.tree.map(operator.itemgetter(index), values))
    return state


def summed(function: Callable[[Any], Tree], values: Any, start: Tree) -> Tree:
    """`start` plus the function of each entry along the first axis of the values."""
    return folded(lambda total, x: jax.tree.map(operator.add, total, function(x)), start, values)


def loop(more: Callable[[Tree], Any], body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `body` while `more` holds."""
    while not is_traced((state, pending := more(state))):
        if not pending:
            return state
        state = body(state)
    return lax.while_loop(more, lambda state: _typed_like(body(state), state), state)


def until(body: Callable[[Tree], tuple[Tree, Output, Any]], carry: Tree) -> Output:
    """Repeat `carry, output, done = body(carry)` until done, and return the last output.

    The carry must be traced if anything is.
    """
    if not is_traced(carry):
        while True:
            carry, output, done = body(carry)
            if done:
                return output
            del output  # it may be large, and need not outlive the next round
    carry = _typed_like(carry, carry)
    body = jax.jit(body)  # so that it is traced once, for its shapes and for the loop
    start = (carry, blank(body, carry)[1], np.False_)
    return loop(lambda state: ~state[2], lambda state: body(state[0]), start)[1]


def blank(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Zeros in the form of the function's result."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def _typed_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.asarray(x).astype(jnp.result_type(y)), tree, like)


def when(condition: Any, body: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply `body` once if the condition holds. Unlike `cond`, this skips work under `vmap`."""
    if not is_traced(condition):
        return body(state) if condition else state
    return loop(lambda s: s[0], lambda s: (s[0] & False, body(s[1])), (condition, state))[1]


def either(condition: Any, first: Callable[[], Tree], second: Callable[[], Tree]) -> Tree:
    """`cond` for a costly `first` and a cheap `second`. A concrete condition decides at once.

    Under `vmap`, `first` runs only if some member of the batch needs it. That also keeps the
    condition of the `cond` unbatched: inside a derivative rule, JAX cannot transpose a batched one.
    """
    if not is_traced(condition):
        return first() if condition else second()
    cheap = second()
    return lax.cond(
        _anywhere_in_batch(condition), lambda: choose(condition, first(), cheap), lambda: cheap
    )


@custom_vmap
def _anywhere_in_batch(condition: Any) -> Any:
    return condition


@_anywhere_in_batch.def_vmap
def _over_batch(size: int, batched: list[bool], conditions: Any) -> tuple[Any, bool]:
    return _anywhere_in_batch(conditions.any()), False


def batched_with(outputs: Tree, inputs: Any) -> Tree:
    """The outputs, unchanged, but batched under `vmap` whenever any of the inputs is.

    A `custom_jvp` needs this where a derivative depends on an input and its value does not. JAX
    assumes that the two are batched alike. The compiler removes the `where`.
    """
    corners = [x[(0,) * x.ndim] for x in jax.tree.leaves(inputs) if is_traced(x) and x.size]
    if not corners:
        return outputs
    link = reduce(operator.or_, (x != x for x in corners))
    return jax.tree.map(lambda x: jnp.where(link, x, x), outputs)


def entry(table: Any, index: Any) -> Any:
    """`table[index]`, staying on the host where the index is concrete."""
    return jnp.asarray(table)[index] if is_traced(index) else table[index]


def choose(condition: Any, first: Tree, second: Tree) -> Tree:
    """`where` on pytrees."""
    if not is_traced(condition):
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def traced_like(array: Any, tree: Any) -> Any:
    """The array as a tracer: inside `jit`, or of the same batch as any in the tree."""
    return batched_with(jnp.add(array, 0), tree)
