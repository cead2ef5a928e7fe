"""The matrix Eᵀ K E, condensed to the unknowns and kept as its factors.

JAX only ever multiplies by it, which is all that its derivatives need. It is assembled only for a
factorisation.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array, diags_array, eye_array, kron

from ..._runtime.cache import read_only
from ..._runtime.machine import in_parallel
from ..._runtime.tracing import namespace, scatter_add
from ..._runtime.types import Rows, Values
from ..._sparse.csr import to_csr
from ..._sparse.fields import column_scales
from ..._sparse.hints import CoarseLevel, SolverHints
from ..._sparse.operator import AbstractHostMatrix
from .element_matrices import apply_matrices
from .lagrange import lattice
from .prolongation import Prolongation
from .space import GalerkinSpace
from .triple_product import Sparse, assemble, triple_product

# Entries of element matrices that are assembled at once.
_BATCH = 2**20


class LinearElements(NamedTuple):
    """Linear elements on the same mesh: the coarse space for multigrid.

    Attributes:
        hats: Each corner's hat function at each Lagrange point of a cell.
        points, parents: For each dof, its position and the vertices whose mean it is.
        free: For each vertex, the components that are unknown.
    """

    hats: Float[Values, "shapes corners"]
    points: Float[Values, "dofs dimension"]
    parents: Int[Values, "dofs degree"]
    free: Bool[Values, "vertices components"]


def make_linear_elements(
    space: GalerkinSpace, components: int, dirichlet_entries: Rows
) -> LinearElements:
    elements = space.elements
    representatives = space.dofs.representatives
    vertices = np.arange(len(elements.mesh.points))
    free = space.dofs.free_mask(components, dirichlet_entries)[:, vertices].T
    corners = np.eye(elements.cell_dimension + 1)
    return LinearElements(
        hats=corners[lattice(elements.degree, elements.cell_dimension)].mean(axis=1),
        points=space.points,
        parents=representatives[elements.parents[space.dofs.lagrange_points]],
        free=free & (representatives[vertices] == vertices)[:, None],
    )


class GalerkinMatrix(AbstractHostMatrix):
    """Eᵀ K E, in the rows and columns of the unknowns.

    Attributes:
        matrices: The element matrices, whose sum is K.
        stabilised: Whether any cell is, or has its pressure projected against locking. Multigrid
            is then not chosen.
        diagonal: Something to add to the diagonal.
    """

    prolongation: Prolongation
    connectivity: Int[Values, "elements shapes"]
    unknowns: Int[Values, " unknowns"]
    linear_elements: LinearElements
    matrices: Float[Values, "elements size size"]
    stabilised: Bool[Values, ""]
    diagonal: Float[Values, " unknowns"] | None = None
    transposed: bool = eqx.field(static=True, default=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.unknowns.shape[-1], self.unknowns.shape[-1]

    @property
    def components(self) -> int:
        return self.linear_elements.free.shape[1]

    def mv(self, vector: Float[Values, " unknowns"]) -> Float[Array, " unknowns"]:
        prolongation = self.prolongation
        matrices = self.matrices.swapaxes(1, 2) if self.transposed else self.matrices
        values = scatter_add(self.unknowns, vector, prolongation.dof_count * self.components)
        local = apply_matrices(matrices, prolongation.fields(values)[:, self.connectivity])
        product = prolongation.assemble(self.connectivity, local)[self.unknowns]
        return jnp.asarray(product if self.diagonal is None else product + self.diagonal * vector)

    def _assemble_batch(self, prolongation: csr_array, elements: Rows) -> Sparse:
        """What these elements add, from only the rows of E that they touch."""
        points, local = np.unique(np.asarray(self.connectivity)[elements], return_inverse=True)
        local = local.reshape(len(elements), -1)
        return triple_product(np.asarray(self.matrices)[elements], local, prolongation[points])

    def to_scipy(self) -> csr_array:
        dof, component = np.divmod(np.asarray(self.unknowns), self.components)
        free_dofs, rank = np.unique(dof, return_inverse=True)
        prolongation = csr_array(self.prolongation.to_scipy()[:, free_dofs])
        batch_count = 1 + self.matrices.size // _BATCH
        batches = np.array_split(np.arange(len(self.connectivity)), batch_count)
        parts = in_parallel(functools.partial(self._assemble_batch, prolongation), batches)
        while len(parts) > 1:  # In pairs, so that no entry is copied more than log n times.
            parts.append(parts.pop(0) + parts.pop(0))
        matrix = parts.pop().tocsr()
        if len(rank) < matrix.shape[0]:  # Some dofs are Dirichlet in only some components.
            kept = rank * self.components + component
            matrix = matrix[kept][:, kept]
        if self.diagonal is not None:
            matrix = matrix + diags_array(np.asarray(self.diagonal))
        return csr_array(matrix.T if self.transposed else matrix)

    def block_norms(self) -> Float[Values, "fields fields"]:
        """The geometric mean over the elements, which a few stiff ones hardly move."""
        components = self.components
        if components == 1:
            return np.ones((1, 1))
        xp = namespace(self.matrices)
        shapes = self.connectivity.shape[1]
        by_block = self.matrices.reshape(-1, components, shapes, components, shapes)
        squares = xp.einsum("eiajb,eiajb->eij", by_block, by_block)
        counts = (squares > 0).sum(axis=0)
        logarithms = xp.log(xp.where(squares > 0, squares, 1.0)).sum(axis=0)
        norms = xp.where(counts > 0, xp.exp(logarithms / (2 * counts.clip(1))), 0.0)
        return norms.T if self.transposed else norms

    def _coarse_level(self, scales: Float[np.ndarray, " components"]) -> CoarseLevel:
        """The matrix of the linear elements, and the interpolation from them to the unknowns."""
        hats = np.asarray(self.linear_elements.hats)
        parents = np.asarray(self.linear_elements.parents)
        free = np.asarray(self.linear_elements.free).ravel()
        vertex_count = len(self.linear_elements.free)
        corners = np.asarray(self.connectivity)[:, hats.argmax(axis=0)]
        means = to_csr(parents, np.full(parents.shape, 1 / parents.shape[1]), vertex_count)
        interpolation = csr_array(kron(means, eye_array(self.components), format="csr"))
        interpolation = interpolation[np.asarray(self.unknowns)]

        hats = np.kron(np.eye(self.components), hats)
        matrix = assemble(hats.T @ np.asarray(self.matrices) @ hats, corners, vertex_count).tocsr()
        if self.diagonal is not None:
            matrix = matrix + interpolation.T @ diags_array(self.diagonal) @ interpolation
        matrix = csr_array(matrix)[free][:, free]
        matrix = matrix.T if self.transposed else matrix
        return CoarseLevel(
            matrix=csr_array(matrix @ diags_array(np.tile(scales, vertex_count)[free])),
            prolongation=csr_array(interpolation[:, free]),
        )

    def hints(self) -> SolverHints:
        dofs, fields = np.divmod(np.asarray(self.unknowns), self.components)
        scales = column_scales(np.asarray(self.block_norms()))
        is_system = self.components > 1
        return SolverHints(
            points=np.asarray(self.linear_elements.points)[dofs],
            coarse_level=functools.partial(self._coarse_level, scales),
            elliptic=not self.stabilised,
            fields=fields if is_system else None,
            column_scales=scales[fields] if is_system else None,
            large_separators=True,
        )

    def snapshot(self) -> "GalerkinMatrix":
        return read_only(self)

    def as_matrix(self) -> Float[Array, "unknowns unknowns"]:
        return jax.vmap(self.mv, out_axes=1)(jnp.eye(self.shape[0]))

    def transpose(self) -> "GalerkinMatrix":
        return dataclasses.replace(self, transposed=not self.transposed)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape[:1], np.float64)

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return self.in_structure()
