"""The tiles of a `Prolongation`: which Lagrange points each stencil serves, and with what weights.

A stencil is *stable* if it is full, determines the basis's polynomials, and has RBF weights within
the Lebesgue bound. The others get the weights of a regression.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.basis import ResolvedBasis
from ..._core.kernels import AbstractKernel, InverseMultiquadric
from ..._core.operators import Identity
from ..._runtime.tracing import concatenated, take
from ..._runtime.types import Mask, Tree, Values
from ..._shape.batch import LocalSolution, StencilBatch
from ..._shape.choice import ShapeChoice, apply_rule, chosen_parameters
from ..._shape.learned import LearnedShape
from ..._stencil.blend import BlendParameters, epsilon_of, system_for
from ..._stencil.chunks import map_stencils
from ..._stencil.system import normalise
from ..._stencil.unisolvence import determines
from .elements import Elements
from .lagrange import lattice
from .materials import SplitMesh
from .prolongation import SLOTS
from .regression import LEBESGUE_BOUND, regression_weights
from .stencils import VertexStencils

# Stencils whose weights are found at once.
_BATCH = 2**14


class Tiles(NamedTuple):
    """The layout of the tiles.

    Attributes:
        stencil: The stencil of each tile, in rising order.
        targets: The Lagrange point in each slot. Spare slots repeat the first.
        slots: For each Lagrange point that is no node, the slots whose mean it is.
    """

    stencil: Int[np.ndarray, " tiles"]
    targets: Int[np.ndarray, "tiles slots"]
    slots: Int[np.ndarray, "interpolated degree"]


class TileWeights(eqx.Module):
    """The weights of each tile, and the shape parameters of some stencils."""

    weights: Float[Values, "tiles slots size"]
    choice: ShapeChoice


class Interpolation(NamedTuple):
    """The weights with every stencil's shape parameter, and which stencils are stable."""

    tiles: TileWeights
    stable: Bool[np.ndarray, " stencils"]


class _Geometry(NamedTuple):
    """Some stencils and their tiles, in coordinates about each stencil's own vertex."""

    nodes: Float[np.ndarray, "stencils size dimension"]
    filled: Bool[np.ndarray, "stencils size"]
    stencil: Int[np.ndarray, " tiles"]
    targets: Float[np.ndarray, "tiles slots dimension"]

    def restricted(self, mask: Mask) -> "_Geometry":
        kept = mask[self.stencil]
        renumbered = np.cumsum(mask) - 1
        return _Geometry(
            nodes=self.nodes[mask],
            filled=self.filled[mask],
            stencil=renumbered[self.stencil[kept]],
            targets=self.targets[kept],
        )


def make_tiles(elements: Elements, split: SplitMesh, node_count: int) -> Tiles:
    """Group the pairs of a stencil and a Lagrange point that it serves, `SLOTS` to a tile."""
    count = len(elements.points)
    parent_copies = np.empty_like(elements.parents, np.int64)
    local_parents = lattice(elements.degree, elements.dimension)
    parent_copies[elements.connectivity] = split.cells[:, local_parents]
    keys = (parent_copies * count + np.arange(count)[:, None])[node_count:]
    # A stencil on an interface may serve no point, but still gets a tile and a shape parameter.
    uses = np.bincount(parent_copies[node_count:].ravel(), minlength=len(split.vertex))
    idle = np.flatnonzero(uses == 0)
    idle_keys = idle * count + split.vertex[idle]
    pairs, pair_of_key = np.unique(np.append(keys, idle_keys), return_inverse=True)

    stencil, target = np.divmod(pairs, count)
    rank = np.arange(len(pairs)) - np.searchsorted(stencil, stencil)
    opens_tile = rank % SLOTS == 0
    slot = (np.cumsum(opens_tile) - 1) * SLOTS + rank % SLOTS
    targets = np.repeat(target[opens_tile], SLOTS)
    targets[slot] = target
    return Tiles(
        stencil=stencil[opens_tile],
        targets=targets.reshape(-1, SLOTS),
        slots=slot[pair_of_key[: keys.size]].reshape(keys.shape),
    )


def _interleaved(mask: Mask, where_true: Tree, where_false: Tree) -> Tree:
    """Arrays with the rows of the first where the mask is true, and of the second elsewhere."""
    if mask.all():
        return where_true
    order = np.argsort(np.argsort(~mask, kind="stable"))
    return take(concatenated([where_true, where_false]), order)


def _interpolate_one_tile(
    kernel: AbstractKernel,
    degree: int,
    nodes: Float[Array, "size dimension"],
    shape: Array | BlendParameters,
    targets: Float[Array, "slots dimension"],
) -> LocalSolution:
    system = system_for(nodes, kernel, degree, shape)
    weights, condition = system.weights([(Identity(), system.unit(targets))])
    return LocalSolution(epsilon_of(shape), condition, weights)


def _rbf_weights(geometry: _Geometry, basis: ResolvedBasis) -> TileWeights:
    """Each stencil's first tile settles its shape parameter, and the later ones use that."""
    task = eqx.Partial(_interpolate_one_tile, basis.kernel, basis.degree)
    is_first = np.diff(geometry.stencil, prepend=-1) > 0
    batch = StencilBatch(task, geometry.nodes, geometry.targets[is_first])
    choice, first = apply_rule(batch, basis.shape, basis.kernel, basis.degree)
    stencil = geometry.stencil[~is_first]
    shapes = take(chosen_parameters(choice), stencil)
    targets = geometry.targets[~is_first]
    later = map_stencils(task, geometry.nodes[stencil], shapes, targets, size=basis.size)
    assert first.weights is not None and later.weights is not None
    weights = _interleaved(is_first, first.weights, later.weights)
    return TileWeights(weights, dataclasses.replace(choice, spline_weight=None))


def _checked_rbf_weights(geometry: _Geometry, basis: ResolvedBasis) -> Interpolation:
    """The default kernel and rule judge stability, so that no ε of the user's changes the dofs."""
    default = dataclasses.replace(basis, kernel=InverseMultiquadric(), shape=LearnedShape())
    tiles = _rbf_weights(geometry, default)
    bounded = (np.abs(tiles.weights).sum(axis=2) <= LEBESGUE_BOUND).all(axis=1)
    stable = np.ones(len(geometry.nodes), bool)
    stable[geometry.stencil[~bounded]] = False
    same_structure = jax.tree.structure(basis) == jax.tree.structure(default)
    if not (same_structure and eqx.tree_equal(basis, default) is True):
        tiles = _rbf_weights(geometry, basis)
    return Interpolation(tiles, stable)


def _placeholder_choice(nodes: Float[np.ndarray, "stencils size dimension"]) -> ShapeChoice:
    """What is reported of stencils that have no RBF system: ε = 1 / radius, and no flags."""
    radius = normalise(nodes).radius
    unflagged = np.zeros(len(nodes), bool)
    return ShapeChoice(
        epsilon=1 / radius,
        condition=np.ones(len(nodes)),
        in_band=unflagged,
        corrected=unflagged,
        backed_off=unflagged,
    )


def _interpolate_batch(geometry: _Geometry, basis: ResolvedBasis) -> Interpolation:
    solvable = np.asarray(geometry.filled.all(axis=1))
    solvable[solvable] = determines(geometry.nodes[solvable], basis.degree)
    stable = solvable.copy()
    weights = np.zeros((len(geometry.stencil), SLOTS, basis.size))
    choice = _placeholder_choice(geometry.nodes)
    if solvable.any():
        rbf = _checked_rbf_weights(geometry.restricted(solvable), basis)
        stable[solvable] = rbf.stable
        has_rbf = solvable[geometry.stencil]
        weights = _interleaved(has_rbf, rbf.tiles.weights, weights[~has_rbf])
        choice = _interleaved(solvable, rbf.tiles.choice, take(choice, ~solvable))
    unstable = ~stable[geometry.stencil]
    if unstable.any():
        stencil = geometry.stencil[unstable]
        fitted = regression_weights(
            geometry.nodes[stencil],
            geometry.filled[stencil],
            geometry.targets[unstable],
            degree=max(basis.degree, 1),
        )
        weights = _interleaved(unstable, fitted, weights[~unstable])
    return Interpolation(TileWeights(weights, choice), stable)


def interpolate_tiles(
    elements: Elements,
    split: SplitMesh,
    stencils: VertexStencils,
    tiles: Tiles,
    basis: ResolvedBasis,
) -> Interpolation:
    """The weights that take each tile's nodal values to its Lagrange points."""
    vertices = elements.mesh.points
    parts = []
    for start in range(0, len(split.vertex), _BATCH):
        rows = slice(start, start + _BATCH)
        first_tile, end_tile = np.searchsorted(tiles.stencil, [start, start + _BATCH])
        stencil = tiles.stencil[first_tile:end_tile] - start
        centres = vertices[split.vertex[rows], None]
        geometry = _Geometry(
            nodes=vertices[stencils.nodes[rows]] - centres,
            filled=stencils.filled[rows],
            stencil=stencil,
            targets=elements.points[tiles.targets[first_tile:end_tile]] - centres[stencil],
        )
        parts.append(_interpolate_batch(geometry, basis))
    return concatenated(parts)
