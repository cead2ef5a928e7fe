"""Arrays whose rows are dealt out to devices, each process computing only its own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

Devices: TypeAlias = Sequence[jax.Device] | np.ndarray | None  # pyright: ignore[reportInvalidTypeForm]

AXIS = "rows"


def as_mesh(devices: Devices) -> Mesh:
    """A line of devices, by default those of all processes."""
    line = np.array(jax.devices() if devices is None else devices, dtype=object).ravel()
    if not any(getattr(device, "process_index", None) == jax.process_index() for device in line):
        raise ValueError(
            "`devices` must be JAX devices, with at least one of each process that makes this "
            "call. Leave it out to use jax.devices()."
        )
    return Mesh(line, (AXIS,))


def local_places(mesh: Mesh) -> list[int]:
    """Where this process's devices stand in the line."""
    return [k for k, x in enumerate(mesh.devices) if x.process_index == jax.process_index()]


def shard_rows(compute: Callable[[np.ndarray], PyTree], count: int, mesh: Mesh) -> PyTree:
    """Sharded arrays with `compute(rows)` as the rows of each device, padded with zeros to a
    whole number of rows for each. `compute` returns a pytree of arrays."""
    share = max(1, -(-count // mesh.size))
    pieces = []
    for place in local_places(mesh):
        with jax.default_device(device := mesh.devices[place]):
            part = compute(np.arange(place * share, min((place + 1) * share, count)))

        def placed(array: np.ndarray, device: Any = device) -> jax.Array:
            padding = [(0, share - len(array))] + [(0, 0)] * (array.ndim - 1)
            return jax.device_put(np.pad(array, padding), device)

        pieces.append(jax.tree.map(placed, part))

    def joined(*shards: jax.Array) -> jax.Array:
        shape = (share * mesh.size, *shards[0].shape[1:])
        sharding = NamedSharding(mesh, PartitionSpec(AXIS))
        return jax.make_array_from_single_device_arrays(shape, sharding, list(shards))

    return jax.tree.map(joined, *pieces)


def gather(array: jax.Array) -> np.ndarray:
    """The whole of a sharded array, on every process. All processes must call it.

    Examples:
        >>> rbfx.gather(jnp.arange(3))
        array([0, 1, 2])
    """
    if array.is_fully_addressable or not isinstance(array.sharding, NamedSharding):
        return np.asarray(array)
    everywhere = NamedSharding(array.sharding.mesh, PartitionSpec())
    return np.asarray(jax.device_put(array, everywhere))


def largest(numbers: Sequence[int] | np.ndarray, mesh: Mesh) -> list[int]:
    """The largest that any process has of each number. All processes must call it."""
    return gather(shard_rows(lambda _: np.array([numbers]), mesh.size, mesh)).max(axis=0).tolist()
