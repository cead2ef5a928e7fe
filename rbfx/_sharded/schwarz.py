"""Restarted GMRES on M⁻¹A x = M⁻¹b, with the two-level Schwarz preconditioner of this package.

Arnoldi's method builds an orthonormal basis V with M⁻¹A Vₖ = Vₖ₊₁ H, from the residual β v₁. Then
x ← x + Vₖ y, where y minimises ‖β e₁ − H y‖. With M on the left, that norm is close to the error.

The first half of this module is what one device does, inside `shard_map`. The second is the loop
on the host, which holds the small matrix H and takes the same decisions in every process.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree, Shaped

from .._runtime.compiling import compiled, effort_for
from .._sparse.operator import Entries, SparseOperator
from .._sparse.solver import SolverState, SparseSolver
from .devices import AXIS, one_per_device
from .subdomains import Subdomain

_RESTART = 40
_MAX_RESTARTS = 25
# The iteration has stalled if a whole restart cycle leaves more than this fraction of the residual.
_STALLED = 0.9
# About how often a solve reads its arrays, which tells whether to optimise its programs.
_PASSES = 100

_BLOCK_SOLVER = SparseSolver(repeated=True)

_Own: TypeAlias = Float[Array, " own"]
_Basis: TypeAlias = Float[Array, "vectors own"]
_CoarseMatrix: TypeAlias = Float[Array, "coarse coarse"]
_AllOwn: TypeAlias = Float[Array, "devices own"]
_AllBases: TypeAlias = Float[Array, "devices vectors own"]


class _Device(NamedTuple):
    """What one device iterates with.

    Attributes:
        block, rhs, prolongation: As in `Subdomain`.
        to_send: For each device, the positions of the own unknowns that lie in its halo.
        halo_slots: As in `HaloPlan`.
        block_state: That of the solver for the block.
    """

    block: Entries
    rhs: _Own
    prolongation: Entries
    to_send: Int[Array, "ranks message"]
    halo_slots: Int[Array, " halo"]
    block_state: SolverState


def _exchange(messages: Shaped[Array, "ranks message"]) -> Shaped[Array, "ranks message"]:
    """Send row j to device j, and receive row i from device i."""
    return jax.lax.all_to_all(messages, AXIS, 0, 0)


def _with_halo(device: _Device, x: _Own) -> Float[Array, " local"]:
    """Rᵢx, the local vector."""
    received = _exchange(x[device.to_send])
    return jnp.concatenate([x, received.ravel()[device.halo_slots]])


def _product(device: _Device, x: _Own) -> _Own:
    """A x."""
    indices = device.block.indices[: len(x)]
    weights = device.block.weights[: len(x)]
    return (weights * _with_halo(device, x)[indices]).sum(axis=1)


def _coarse_correction(device: _Device, coarse_inverse: _CoarseMatrix, residual: _Own) -> _Own:
    """P (PᵀAP)⁺ Pᵀ r."""
    indices, weights = device.prolongation
    own_term = jnp.zeros(len(coarse_inverse)).at[indices].add(weights * residual[:, None])
    coarse_solution = coarse_inverse @ jax.lax.psum(own_term, AXIS)
    return (weights * coarse_solution[indices]).sum(axis=1)


def _precondition(device: _Device, coarse_inverse: _CoarseMatrix, residual: _Own) -> _Own:
    """M⁻¹r."""
    correction = _coarse_correction(device, coarse_inverse, residual)
    remaining = _with_halo(device, residual - _product(device, correction))
    # `lineax.linear_solve` does not work inside `shard_map`, but a solver's own methods do.
    local_solution, _, _ = _BLOCK_SOLVER.compute(device.block_state, remaining, {})
    return correction + local_solution[: len(correction)]


def _norm(x: _Own) -> Float[Array, ""]:
    return jnp.sqrt(jax.lax.psum(x @ x, AXIS))


def _set_up(subdomain: Subdomain) -> tuple[_Device, _CoarseMatrix]:
    """The device's state, and PᵀAP. The block is factorised when it is first solved with."""
    indices, weights = subdomain.block
    device = _Device(
        block=subdomain.block,
        rhs=jnp.asarray(subdomain.rhs),
        prolongation=subdomain.prolongation,
        to_send=_exchange(jnp.asarray(subdomain.halo.requests)),
        halo_slots=jnp.asarray(subdomain.halo.slots),
        block_state=_BLOCK_SOLVER.init(SparseOperator(indices, weights, len(indices)), {}),
    )
    return device, jax.lax.psum(subdomain.coarse_term, AXIS)


def _first_vector(
    device: _Device, coarse_inverse: _CoarseMatrix, x: _Own
) -> tuple[_Basis, Float[Array, ""]]:
    """A basis of v₁ and then zeros, and β."""
    residual = _precondition(device, coarse_inverse, device.rhs - _product(device, x))
    norm = _norm(residual)
    basis = jnp.zeros((_RESTART + 1, len(x)))
    return basis.at[0].set(residual / (norm + 1e-300)), norm


def _arnoldi_step(
    device: _Device, coarse_inverse: _CoarseMatrix, basis: _Basis, last: Int[Array, ""]
) -> tuple[_Basis, Float[Array, " vectors"]]:
    """The basis with a vector after the `last` one, and the new column of H."""
    vector = _precondition(device, coarse_inverse, _product(device, basis[last]))
    column = jnp.zeros(len(basis))
    # Classical Gram–Schmidt needs only one sum over the devices, and is stable if done twice.
    for _ in range(2):
        projections = jax.lax.psum(basis @ vector, AXIS)
        vector -= projections @ basis
        column += projections
    norm = _norm(vector)
    return basis.at[last + 1].set(vector / (norm + 1e-300)), column.at[last + 1].set(norm)


def _advance(x: _Own, basis: _Basis, coefficients: Float[Array, " vectors"]) -> _Own:
    return x + coefficients @ basis


def on_each_device(
    function: Callable[..., PyTree[Array]], mesh: Mesh, *arguments: PyTree[Array]
) -> PyTree[Array]:
    """A function of one device's arrays, over arrays whose first axis runs over the devices."""

    def on_one(*shards: PyTree[Array]) -> PyTree[Array]:
        results = function(*jax.tree.map(lambda shard: shard[0], shards))
        return jax.tree.map(lambda result: result[None], results)

    rows = PartitionSpec(AXIS)
    on_all = jax.shard_map(on_one, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return on_all(*arguments)


def _to_host(array: Shaped[Array, " devices *shape"]) -> Shaped[np.ndarray, "*shape"]:
    """A value that is the same on every device, read from one of this process's."""
    return np.asarray(array.addressable_shards[0].data)[0, ...]


def _to_devices(
    array: Shaped[np.ndarray, "*shape"], mesh: Mesh
) -> Shaped[Array, " devices *shape"]:
    return one_per_device(lambda rank: array, mesh)


class _Iteration:
    """The steps of GMRES for one system, each as one program on all the devices."""

    def __init__(self, subdomains: Subdomain, mesh: Mesh) -> None:
        self._mesh = mesh
        self._effort = effort_for(subdomains, passes=_PASSES)
        self._devices, coarse_matrix = self._run(_set_up, subdomains)
        # The columns of P need not be independent, so PᵀAP may be singular.
        coarse_inverse = np.linalg.pinv(_to_host(coarse_matrix), 1e-13)
        self._coarse_inverse = _to_devices(coarse_inverse, mesh)

    def _run(self, step: Callable[..., PyTree[Array]], *arguments: PyTree[Array]) -> PyTree[Array]:
        return compiled(on_each_device, step, self._mesh, effort=self._effort)(*arguments)

    def restart(self, x: _AllOwn) -> tuple[_AllBases, float]:
        """A new basis, and the norm of the preconditioned residual of x."""
        basis, norm = self._run(_first_vector, self._devices, self._coarse_inverse, x)
        return basis, float(_to_host(norm))

    def cycle(self, x: _AllOwn, basis: _AllBases, norm: float, goal: float) -> tuple[_AllOwn, int]:
        """x once that norm is down to the goal or the basis is full, and the number of steps."""
        hessenberg = np.zeros((_RESTART + 1, _RESTART))
        first_residual = np.zeros(_RESTART + 1)
        first_residual[0] = norm
        coefficients = np.zeros(_RESTART + 1)
        steps = 0
        while steps < _RESTART and norm > goal:
            last = _to_devices(np.array(steps), self._mesh)
            basis, column = self._run(
                _arnoldi_step, self._devices, self._coarse_inverse, basis, last
            )
            # A block that cannot be solved with gives NaN, which the next restart reports.
            hessenberg[:, steps] = np.nan_to_num(_to_host(column))
            steps += 1
            filled = hessenberg[:, :steps]
            coefficients[:steps] = np.linalg.lstsq(filled, first_residual)[0]
            norm = float(np.linalg.norm(first_residual - filled @ coefficients[:steps]))
        return self._run(_advance, x, basis, _to_devices(coefficients, self._mesh)), steps


class Outcome(NamedTuple):
    """The solution, its preconditioned residual over that of x = 0, and the steps that it took."""

    solution: _AllOwn
    residual: float
    iterations: int


def schwarz_gmres(subdomains: Subdomain, mesh: Mesh, tolerance: float) -> Outcome:
    """Iterate until the residual is within the tolerance, or stalls. All processes must call it."""
    iteration = _Iteration(subdomains, mesh)
    x = _to_devices(np.zeros(subdomains.rhs.shape[1]), mesh)
    basis, first_norm = iteration.restart(x)
    goal = tolerance * first_norm
    norm = first_norm
    iterations = 0
    for _ in range(_MAX_RESTARTS):
        if not norm > goal:  # NaN ends the iteration too.
            break
        # Aiming lower leaves room for rounding, by which the true residual exceeds the estimate.
        x, steps = iteration.cycle(x, basis, norm, goal / 2)
        iterations += steps
        previous_norm = norm
        basis, norm = iteration.restart(x)
        if not norm < _STALLED * previous_norm:
            break
    return Outcome(solution=x, residual=norm / (first_norm + 1e-300), iterations=iterations)
