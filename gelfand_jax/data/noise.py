"""What a level of noise means, and simulated noise of that level.

`noise_scale` is the definition. Whatever states, estimates or bounds a level goes by it.
"""

from typing import Any, Literal, TypeVar

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.arrays import xp
from ..core.checks import as_positive, require_choice
from ..core.conventions import conventional
from .kinds import DataSets, as_tuple, measured, with_measured

SomeData = TypeVar("SomeData", bound=DataSets)
NoiseKind = Literal["relative", "additive"]
NOISE_KINDS = ("relative", "additive")


@conventional
def add_noise(
    data: SomeData, level: Any, key: PRNGKeyArray, kind: NoiseKind = "relative"
) -> SomeData:
    """Add independent Gaussian noise to each measured value.

    With N a standard normal number, each value x becomes

        x + level |x| N      "relative", the model of arXiv:2407.17222
        x + level rms N      "additive"

    where rms is the root mean square of the array that holds the value. For a complex value N is
    complex too, with a mean square of 1. Sources, the lines of a response and stated errors stay as
    they are. The rms of an ND map includes its lag 0, which at a small step is its largest part.

    Args:
        data: A `Spectrum`, `FrequencyResponse`, `NDMap`, `Recording` or `Measurement`, or a list of
            them. In a spectrum both the eigenvalues and the shapes get noise.
        level: The size of the noise, as in 0.01 for 1%.
        key: A JAX random key, from `jax.random.key`.
        kind: "relative" or "additive".

    Returns:
        New data of the same kind and shapes. A list gives a list.

    Examples:
        >>> exact = gj.Spectrum(np.full(10_000, 100.0))
        >>> noisy = gj.add_noise(exact, 0.02, jax.random.key(0))
        >>> print(f"{np.mean(noisy.eigenvalues):.0f} +- {np.std(noisy.eigenvalues):.0f}")
        100 +- 2
    """
    level = as_positive(level, "The noise level", or_zero=True)
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    if isinstance(data, list | tuple):
        keys = jax.random.split(key, len(data))
        return [add_noise(one, level, k, kind) for one, k in zip(as_tuple(data), keys, strict=True)]  # pyright: ignore[reportReturnType]
    return with_measured(data, _noisy(measured(data), level, key, kind))


@jax.jit(static_argnames="kind")
def _noisy(
    arrays: tuple[Array, ...], level: Array, key: PRNGKeyArray, kind: NoiseKind
) -> tuple[Array, ...]:
    return tuple(
        x + level.astype(x.dtype) * noise_scale(x, kind) * jax.random.normal(k, x.shape, x.dtype)
        for x, k in zip(arrays, jax.random.split(key, len(arrays)), strict=True)
    )


def rms(array: Float[Array, "..."]) -> Float[Array, ""]:
    return xp.sqrt(xp.mean(array**2))


def noise_scale(array: Float[Array, "..."], kind: NoiseKind) -> Float[Array, "..."]:
    """The standard deviation of each value at level 1; zero where there is no value."""
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    is_measured = ~xp.isnan(array)
    sizes = xp.abs(xp.where(is_measured, array, 0))
    if kind == "relative":
        return sizes
    count = xp.maximum(is_measured.sum(), 1).astype(sizes.dtype)
    return xp.where(is_measured, xp.sqrt((sizes**2).sum() / count), 0)


def additive_gain(array: Float[Array, "..."], part: Float[Array, "..."]) -> Float[Array, ""]:
    """Additive noise of level 1 on an array, over the rms of the part that a method reads."""
    return noise_scale(array, "additive").max() / rms(part)
