"""Quantities that the user wants fitted, beside the weights or in their place."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from ..core.checks import as_real, by_index, checked_std, require_finite, require_positive
from ..errors import InputError


class Unknown(eqx.Module):
    """A number or an array to be fitted, in a `Measurement` or a `Parametrised`.

    It is searched for together with the weights. `Result.fitted` has its value, its standard error
    and whether it is determined, under its name and in the shape of its `start`.

    Args:
        start: A first guess: a number, or an array of any shape.
        std: The standard deviation of a Gaussian prior about `start`, in the logarithm if
            `positive`: one number, or an array that broadcasts to `start`. By default the prior is
            very weak.
        positive: Whether it must be positive. Its logarithm is then fitted, which also suits a
            guess that may be off by a large factor.

    Attributes:
        start: The first guess, as an array.
        std: The prior's standard deviation in the shape of `start`, or None.
        positive: Whether it must be positive.

    Examples:
        A scale reads too high by an unknown offset. Three masses are put on it, alone and together:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> def readings(graph, mu, offset):
        ...     return jnp.concatenate([mu, jnp.cumsum(mu)]) + offset
        >>> values, unknowns = [1.5, 2.5, 3.5, 1.5, 3.5, 6.5], {"offset": gj.Unknown(0.0)}
        >>> scale = gj.Measurement(readings, values, 0.01, unknowns=unknowns)
        >>> offset = gj.reconstruct(graph, scale).fitted["offset"]
        >>> print(f"{offset.value:.3f} +- {offset.std:.3f}", offset.determined)
        0.500 +- 0.009 True
    """

    start: Float[Array, "..."]
    std: Float[Array, "..."] | None
    positive: bool = eqx.field(static=True)

    def __init__(self, start: Any, std: Any = None, *, positive: bool = False) -> None:
        start = require_finite(as_real(start, "start"), "start")
        if not start.size:
            raise InputError("The start of an Unknown is empty. Give at least one number.")
        if positive:
            name = "The start of a positive Unknown"
            describe = by_index(name, start.shape) if start.ndim else lambda _: name
            start = require_positive(start, describe)
        self.start, self.positive = start, bool(positive)
        self.std = None if std is None else checked_std(std, start)


class Parametrised(eqx.Module):
    """Weights or edge weights that are a function of fewer unknowns.

    Pass it as `mu=` or `edges=` to `reconstruct`, `changes` or `Problem`.

    Args:
        function: `function(**unknowns)` gives the weights, of shape (n,); or the edge weights in
            the order of `graph.edges`, which may be followed by the grounding in the order of
            `graph.ground`. It is any JAX function, or an Equinox module.
        unknowns: A mapping from the names of its arguments to `Unknown`s. One name in two places is
            one unknown.

    Attributes:
        function: The function, as a pytree that can pass through `jit`.
        unknowns: A dictionary of the `Unknown`s.

    Examples:
        The volumes of three parts are known, and they share one density:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> volumes = jnp.array([1.0, 2.0, 3.0])
        >>> modes = gj.boundary_spectrum(graph, 2.7 * volumes, modes=1)
        >>> unknowns = {"density": gj.Unknown(1.0, positive=True)}
        >>> mu = gj.Parametrised(lambda density: density * volumes, unknowns)
        >>> result = gj.reconstruct(graph, modes, mu=mu, noise=0.001)
        >>> print(result.status, f"{result.fitted['density'].value:.2f}")
        ok 2.70
    """

    function: Callable[..., Float[Array, " size"]]
    unknowns: dict[str, Unknown]

    def __init__(self, function: Callable[..., Any], unknowns: Mapping[str, Unknown]) -> None:
        if not callable(function):
            raise InputError(
                f"function is a {type(function).__name__}. Give a function, and then its unknowns."
            )
        self.function, self.unknowns = as_pytree(function), checked_unknowns(unknowns)
        if not self.unknowns:
            raise InputError(
                "A Parametrised has no unknowns. Give some; weights that are known are `fixed`."
            )


def as_pytree(function: Callable[..., Any]) -> Any:
    """A plain function is no valid leaf. So wrapped, it can pass through `jit`."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    is_plain = is_leaf and not isinstance(function, eqx.Module | jax.tree_util.Partial)
    return jax.tree_util.Partial(function) if is_plain else function


def checked_unknowns(unknowns: Any) -> dict[str, Unknown]:
    """In the order of their names, which is the one that JAX gives a dictionary."""
    form = "Give a mapping from names to Unknowns, as in {'rate': Unknown(0.1)}."
    if not isinstance(unknowns, Mapping):
        raise InputError(f"unknowns is a {type(unknowns).__name__}. {form}")
    for name, unknown in unknowns.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"An unknown is named {name!r}, which no argument can be. {form}")
        if not isinstance(unknown, Unknown):
            raise InputError(f"The unknown {name!r} is a {type(unknown).__name__}. {form}")
    return dict(sorted(unknowns.items()))
