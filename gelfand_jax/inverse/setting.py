"""The precision and the device in which a fit or a study runs.

An accelerator must compile a whole fit, which takes minutes, and the CPU runs a small one at once
in NumPy. So only large problems go to the accelerator, unless the user has chosen a device.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from ..core.arrays import to_device, to_host
from ..core.precision import in_double, in_double_precision, require_plain_call
from ..core.tracing import Tree, is_hidden, is_traced
from ..data.kinds import Data, measured
from ..forward.nd import NDMap
from ..forward.recording import Recording
from ..graph.graph import Graph
from .fits import NDFit

# With this much work in one step, a fit takes some minutes on the CPU. For waves it is counted in
# updates of a vertex, and for other data in the multiplications of J'J.
LARGE_MARCH = 2e8
LARGE_ALGEBRA = 1e11

Prepared = Graph | Data | jax.Array


def is_large(graph: Graph, data: list[Data]) -> bool:
    """With no data, the test is taken to be a complete spectrum."""
    n, b = len(graph.interior), len(graph.boundary)

    def share(one: Data) -> float:
        values = sum(x.size for x in measured(one))
        if isinstance(one, NDMap | Recording):
            return n * values / b / LARGE_MARCH
        return n**2 * values / LARGE_ALGEBRA

    return (sum(map(share, data)) if data else n**3 * b / LARGE_ALGEBRA) >= 1


def may_choose_cpu() -> bool:
    """Whether work would go to an accelerator only because that is JAX's default."""
    config: Any = jax.config
    is_open = config.jax_default_device is None and "cpu" in (config.jax_platforms or "cpu")
    return is_open and jax.default_backend() != "cpu"


def on_cpu_if(is_small: bool) -> AbstractContextManager:
    if is_small and may_choose_cpu():
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def in_own_setting(function: Tree) -> Tree:
    """For a public function that takes a graph, and perhaps data. It runs in 64 bits, and on the
    CPU if they are small. Under `jit` or `vmap` it stays on the user's device."""
    wrapped: Any = function

    @in_double_precision
    @functools.wraps(wrapped)
    def run(moves: bool, *inputs: Any) -> Any:
        # An array that is committed to a device would take the work along with it.
        arguments, options = _changed(inputs, lambda x: in_double(_uncommitted(x) if moves else x))
        return wrapped(*arguments, **options)

    @functools.wraps(wrapped)
    def call(*arguments: Any, **options: Any) -> Any:
        given = list(_flattened((arguments, options)))
        require_plain_call(wrapped, [x for x in given if isinstance(x, Prepared)])
        with on_cpu_if(moves := may_choose_cpu() and _is_small(given, options.get("devices"))):
            return run(moves, arguments, options)

    return call  # pyright: ignore[reportReturnType]


def _is_small(given: list[Any], devices: Any) -> bool:
    """Whether these arguments leave the device to us, and call for the CPU."""
    graphs, data = ([x for x in given if isinstance(x, kind)] for kind in (Graph, Data))
    if not graphs or devices or any(x.devices for x in given if isinstance(x, NDFit)):
        return False
    return not is_large(graphs[0], data) and not is_hidden((graphs, data))


def _uncommitted(item: Tree) -> Tree:
    if is_traced(item):
        return item
    return jax.tree.map(lambda x: to_device(to_host(x)) if isinstance(x, jax.Array) else x, item)


def _flattened(item: Any) -> Iterator[Any]:
    """Unlike JAX's own, this sorts no keys, since labels need not be comparable."""
    if type(item) in (list, tuple, dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from _flattened(part)
    else:
        yield item


def _changed(item: Any, change: Callable[[Any], Any]) -> Any:
    """With the change made to each graph, data set and JAX array in it."""
    if type(item) is dict:
        return {key: _changed(part, change) for key, part in item.items()}
    if type(item) in (list, tuple):
        return type(item)(_changed(part, change) for part in item)
    return change(item) if isinstance(item, Prepared) else item
