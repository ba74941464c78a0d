"""Spreading one axis of the work over devices, on this host or on several."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..errors import InputError

Devices = Sequence[Any] | str | None
AXIS = "batch"


def as_mesh(devices: Devices) -> Mesh | None:
    """`devices` is None, "all", or a sequence of JAX devices."""
    if devices is None:
        return None
    chosen = jax.devices() if devices == "all" else devices
    if isinstance(chosen, str) or not isinstance(chosen, Sequence) or not chosen:
        raise InputError(f'devices is {devices!r}. Give "all", or a list from jax.devices().')
    return Mesh(np.array(chosen), (AXIS,))


def scatter(array: Array, mesh: Mesh | None) -> Array:
    """Shard the first axis, padded to a multiple of the devices with copies of its end."""
    if mesh is None:
        return array
    padding = [(0, -len(array) % mesh.size)] + [(0, 0)] * (array.ndim - 1)
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))
    return jax.lax.with_sharding_constraint(jnp.pad(array, padding, mode="edge"), sharding)


def gather(array: Array, length: int, mesh: Mesh | None) -> Array:
    """Undo `scatter`, so that every host can read the whole array."""
    if mesh is None:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))[:length]
