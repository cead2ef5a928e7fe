"""GMRES over regions, each of which exchanges only its border with the others.

The preconditioner corrects on a coarse level, and then solves on each region with its border
(restricted additive Schwarz). It is applied on the left, so the residual is close to the error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, PyTree

from .._runtime.types import Values
from .._sparse.operator import SparseOperator
from .._sparse.solver import SparseSolver
from .devices import AXIS, shard_rows
from .subdomains import Subdomain

_RESTART = 40
_CYCLES = 25


class _Ready(NamedTuple):
    """A region, what it sends to each other one, its factorisation, and the coarse inverse."""

    region: Subdomain
    sent: Array
    state: PyTree
    inverse: Array


class Outcome(NamedTuple):
    """The solution with a row for each device, its relative residual, and the iterations."""

    solution: Float[Array, "devices own"]
    residual: float
    iterations: int


def _swapped(blocks: Values) -> Array:
    """Block j of device i becomes block i of device j."""
    return jax.lax.all_to_all(blocks, AXIS, 0, 0)


def _with_border(ready: _Ready, x: Array) -> Array:
    return jnp.append(x, _swapped(x[ready.sent]).ravel()[ready.region.picks])


def _times(ready: _Ready, x: Array) -> Array:
    indices, weights = (part[: len(x)] for part in ready.region[:2])
    return (weights * _with_border(ready, x)[indices]).sum(axis=1)


def _preconditioned(ready: _Ready, residual: Values) -> Array:
    hats, shares = ready.region.hats, ready.region.shares
    loads = jnp.zeros(len(ready.inverse)).at[hats].add(shares * residual[:, None])
    smooth = (shares * (ready.inverse @ jax.lax.psum(loads, AXIS))[hats]).sum(axis=1)
    rest = _with_border(ready, -_times(ready, smooth) + residual)
    # `lineax.linear_solve` does not work inside `shard_map`, but a solver's own methods do.
    return smooth + SparseSolver(repeated=True).compute(ready.state, rest, {})[0][: len(smooth)]


def _dot(x: Array, y: Array) -> Array:
    return jax.lax.psum(x @ y, AXIS)


def _prepare(region: Subdomain) -> _Ready:
    block = SparseOperator(region.indices, region.weights, len(region.indices))
    state = SparseSolver(repeated=True).init(block, {})
    coarse = jax.lax.psum(region.coarse, AXIS)
    return _Ready(region._replace(coarse=coarse[:0, :0]), _swapped(region.asked), state, coarse)


def _restart(ready: _Ready, x: Array) -> tuple[Array, Array]:
    """A basis that starts with the preconditioned residual, and that vector's length."""
    residual = _preconditioned(ready, ready.region.vector - _times(ready, x))
    length = jnp.sqrt(_dot(residual, residual))
    return jnp.zeros((_RESTART + 1, len(x))).at[0].set(residual / (length + 1e-300)), length


def _extend(ready: _Ready, basis: Array, last: Array) -> tuple[Array, Array]:
    """One step of Arnoldi's method: the basis with one more vector, and its column of H."""
    new = _preconditioned(ready, _times(ready, basis[last]))
    new -= (first := _dot(basis, new)) @ basis
    new -= (second := _dot(basis, new)) @ basis
    length = jnp.sqrt(_dot(new, new))
    return basis.at[last + 1].set(new / (length + 1e-300)), (first + second).at[last + 1].set(
        length
    )


def _advance(x: Array, basis: Array, shares: Array) -> Array:
    return x + shares @ basis


@functools.lru_cache(maxsize=16)
def on_each_device(function: Callable[..., PyTree], mesh: Mesh) -> Callable[..., Any]:
    """The function over arrays whose first axis runs over the devices."""

    def one(*arguments: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))

    rows = PartitionSpec(AXIS)
    return jax.jit(jax.shard_map(one, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False))


def solve_by_regions(regions: Subdomain, mesh: Mesh, tolerance: float) -> Outcome:
    """Iterate until the residual is this share of the first. All processes must call it."""

    def run(function: Callable[..., PyTree], *arguments: PyTree) -> Any:
        return on_each_device(function, mesh)(*arguments)

    def common(array: Array) -> Any:
        return np.asarray(array.addressable_shards[0].data)[0]

    def spread(array: Any) -> Array:
        return shard_rows(lambda _: np.asarray(array)[None], mesh.size, mesh)

    ready = run(_prepare, regions)
    ready = ready._replace(inverse=spread(np.linalg.pinv(common(ready.inverse), 1e-13)))
    x = cast(Array, 0 * regions.vector)
    lengths, iterations = [], 0
    while True:
        basis, length = run(_restart, ready, x)
        lengths.append(float(common(length)))
        gains = len(lengths) < 2 or lengths[-1] < 0.9 * lengths[-2]
        if not (lengths[-1] > tolerance * lengths[0] and gains and len(lengths) <= _CYCLES):
            return Outcome(x, lengths[-1] / (lengths[0] + 1e-300), iterations)
        columns, target = [], lengths[-1] * np.eye(_RESTART + 1)[0]
        shares, left = np.zeros(0), target
        while len(columns) < _RESTART and np.linalg.norm(left) > tolerance * lengths[0] / 2:
            basis, column = run(_extend, ready, basis, spread(len(columns)))
            columns.append(np.nan_to_num(common(column)))
            shares = np.linalg.lstsq(np.transpose(columns), target)[0]
            left = target - shares @ np.array(columns)
        x = run(_advance, x, basis, spread(np.pad(shares, (0, len(target) - len(shares)))))
        iterations += len(columns)
