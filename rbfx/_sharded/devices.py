"""Arrays whose rows are dealt out to devices, each process computing only its own.

The devices stand in a line, which JAX calls a mesh, and a device's *rank* is its position there.
With m = ⌈rows / devices⌉, the device of rank k holds the rows from k·m up to (k + 1)·m.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree, Shaped

from .._runtime.types import Rows, Values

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


def local_ranks(mesh: Mesh) -> list[int]:
    """The ranks of this process's devices."""
    process = jax.process_index()
    return [rank for rank, device in enumerate(mesh.devices) if device.process_index == process]


def rows_per_device(count: int, mesh: Mesh) -> int:
    return max(1, -(-count // mesh.size))


def rows_of_rank(rank: int, count: int, mesh: Mesh) -> Rows:
    """Those of `count` rows that one device holds. The last devices may have fewer, or none."""
    size = rows_per_device(count, mesh)
    return np.arange(rank * size, min((rank + 1) * size, count))


def pad_rows(
    array: Shaped[Values, " rows *rest"], count: int
) -> Shaped[np.ndarray, " count *rest"]:
    """The array, followed by rows of zeros up to this many."""
    after_last_row = (0, count - len(array))
    return np.pad(array, [after_last_row] + [(0, 0)] * (array.ndim - 1))


def _shard(compute: Callable[[int], PyTree[np.ndarray]], mesh: Mesh) -> PyTree[Array]:
    """Sharded arrays, in which each device has `compute(rank)` as its rows."""
    local_trees = []
    for rank in local_ranks(mesh):
        device = mesh.devices[rank]
        with jax.default_device(device):
            local_trees.append(jax.device_put(compute(rank), device))
    sharding = NamedSharding(mesh, PartitionSpec(AXIS))

    def joined(*shards: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        rows, *rest = shards[0].shape
        shape = (rows * mesh.size, *rest)
        return jax.make_array_from_single_device_arrays(shape, sharding, list(shards))

    return jax.tree.map(joined, *local_trees)


def shard_rows(compute: Callable[[Rows], PyTree[Values]], count: int, mesh: Mesh) -> PyTree[Array]:
    """Sharded arrays of `count` rows and then zeros, from `compute(rows)` for each device."""
    size = rows_per_device(count, mesh)

    def padded(rank: int) -> PyTree[np.ndarray]:
        arrays = compute(rows_of_rank(rank, count, mesh))
        return jax.tree.map(lambda array: pad_rows(array, size), arrays)

    return _shard(padded, mesh)


def one_per_device(compute: Callable[[int], PyTree[np.ndarray]], mesh: Mesh) -> PyTree[Array]:
    """Sharded arrays with a new first axis over the devices, from `compute(rank)` for each."""
    return _shard(lambda rank: jax.tree.map(lambda array: array[None], compute(rank)), mesh)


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


def max_over_processes(number: int, mesh: Mesh) -> int:
    """The largest number that any process passes. All processes must call it."""
    return int(gather(one_per_device(lambda rank: np.array(number), mesh)).max())
