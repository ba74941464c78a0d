"""Simulated measurement noise."""

from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core.arrays import xp
from ..core.checks import as_positive, require_choice
from ..core.tracing import Tree
from ..errors import InputError
from .nd import NDMap
from .recording import Recording
from .response import FrequencyResponse
from .spectrum import Spectrum

Data = Spectrum | NDMap | Recording | FrequencyResponse
SomeData = TypeVar("SomeData", Spectrum, NDMap, Recording, FrequencyResponse)
NoiseKind = Literal["relative", "additive"]
NOISE_KINDS = ("relative", "additive")


def add_noise(
    data: SomeData, level: Any, key: PRNGKeyArray, kind: NoiseKind = "relative"
) -> SomeData:
    """Add independent Gaussian noise to each measured value.

    "relative" is the paper's model: each value times 1 + level * N(0, 1). "additive" adds
    level * N(0, 1) times the root mean square of the array that holds the value. For a
    complex value N(0, 1) is complex too, with a mean square of 1.
    """
    level = as_positive(level, "The noise level", or_zero=True)
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    return with_measured(data, _noisy(measured(data), level, key, kind))


@jax.jit(static_argnames="kind")
def _noisy(
    arrays: tuple[Array, ...], level: Array, key: PRNGKeyArray, kind: NoiseKind
) -> tuple[Array, ...]:
    return tuple(
        x + level.astype(x.dtype) * noise_scale(x, kind) * jax.random.normal(k, x.shape, x.dtype)
        for x, k in zip(arrays, jax.random.split(key, len(arrays)), strict=True)
    )


def measured(data: Data) -> tuple[Array, ...]:
    """The arrays that carry noise."""
    if isinstance(data, Spectrum):
        return data.eigenvalues, data.boundary_values
    if isinstance(data, NDMap):
        return (data.kernel,)
    if isinstance(data, Recording):
        return (data.response,)
    if isinstance(data, FrequencyResponse):
        return (data.values,)
    raise InputError(
        f"The data are a {type(data).__name__}. Give a Spectrum, NDMap, Recording or "
        "FrequencyResponse."
    )


def with_measured(data: Tree, arrays: tuple[Array, ...]) -> Tree:
    return eqx.tree_at(measured, data, arrays)


def rms(array: Float[Array, "..."]) -> Float[Array, ""]:
    return xp.sqrt(xp.mean(array**2))


def noise_scale(array: Float[Array, "..."], kind: NoiseKind) -> Float[Array, "..."]:
    """The standard deviation of each value at level 1."""
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    sizes = jnp.abs(array)
    return sizes if kind == "relative" else jnp.full_like(sizes, jnp.nanmean(sizes**2) ** 0.5)
