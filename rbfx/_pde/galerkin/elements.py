"""Lagrange points on the background cells, curved to follow the walls, and quadrature there."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._core.polynomials import exponents
from ..._geometry.domains.patches import norm
from ..._geometry.mesh.mesh import Background
from ..._geometry.proximity import build_tree
from ..._geometry.simplices import row_labels
from ..._runtime.cache import read_only
from ..._runtime.tracing import namespace
from ..._runtime.types import Mask, Points, Rows, Values
from .lagrange import gauss_rule, lattice, shape_jets

# A curved cell keeps at least this share of its straight volume everywhere.
_THINNEST = 0.05


class Quadrature(NamedTuple):
    """Integration over some cells, or over one facet of each.

    Attributes:
        owners, dofs: The cells, and the Lagrange points of each.
        jets: Each shape's value and slopes at the sites of the reference cell.
        shares, sizes: The sites' weights in the reference cell, and the map's factor on them.
        inverse: The derivatives of the reference coordinates.
        normals: On facets, the outward normal at each site.

    Where the cells are straight, `sizes` and `inverse` have one entry for all sites.
    """

    owners: Int[np.ndarray, " cells"]
    dofs: Int[np.ndarray, "cells shapes"]
    jets: Float[np.ndarray, "sites jets shapes"]
    shares: Float[Values, " sites"]
    sizes: Float[Values, " cells #sites"]
    inverse: Float[np.ndarray, " cells #sites dimension dimension"]
    normals: Float[np.ndarray, "cells _ dimension"]

    def value(self, field: Float[Values, "*batch dofs"]) -> Float[Values, "*batch cells sites"]:
        """A field at the sites."""
        return namespace(self, field).asarray(field)[..., self.dofs] @ self.jets[:, 0].T

    def slope(
        self, field: Float[Values, "*batch dofs"]
    ) -> Float[Values, "*batch cells sites dimension"]:
        """Its gradient there."""
        xp = namespace(self, field)
        local = xp.tensordot(xp.asarray(field)[..., self.dofs], self.jets[:, 1:], (-1, -1))
        return (local[..., None, :] @ self.inverse)[..., 0, :]

    def part(self, rows: Rows | Mask) -> "Quadrature":
        """The same over some of the cells."""
        names = "owners", "dofs", "sizes", "inverse", "normals"
        return self._replace(**{name: getattr(self, name)[rows] for name in names})

    def tested(self, values: Float[Values, "..."]) -> Float[Values, "... cells shapes"]:
        """The integral of these values, over cells and sites, times each shape."""
        return (values * self.sizes * self.shares) @ self.jets[:, 0]

    def tested_with_flux(
        self, terms: Float[Values, "components cells sites jets"]
    ) -> Float[Values, "components cells shapes"]:
        """The integral of v·S − ∇v·F for each shape v, where the terms are (S, F)."""
        flux = (self.inverse * terms[..., None, 1:]).sum(axis=-1) * self.sizes[..., None]
        slopes = self.shares[:, None, None] * self.jets[:, 1:]
        return self.tested(terms[..., 0]) - namespace(flux).tensordot(flux, slopes, 2)


@dataclasses.dataclass(frozen=True, eq=False)
class Elements:
    """Continuous polynomials of one degree on the cells. A *dof* is one of their Lagrange points.

    Attributes:
        dofs: Those of each cell. The vertices come first in their numbering.
        means: For each dof, the vertices whose mean it is.
        bends: How far each dof is moved from that mean, to follow a curved wall.
        bodies: Quadrature over the straight cells, and over the curved ones.
        rim: Quadrature over the facets of the background, in their order.
    """

    background: Background
    degree: int
    dofs: Int[np.ndarray, "cells shapes"]
    means: Int[np.ndarray, "dofs degree"]
    bends: Points
    points: Points
    bodies: tuple[Quadrature, Quadrature]
    rim: Quadrature

    @property
    def nbytes(self) -> int:
        arrays = self.background, self.dofs, self.means, self.bends, self.points, self.bodies
        return sum(array.nbytes for array in jax.tree.leaves((arrays, self.rim)))

    @property
    def on_facet(self) -> Mask:
        """Which of the shapes of a cell in `rim` lie on its facet."""
        return lattice(self.degree, self.points.shape[1])[:, 0] > 0

    def sites(self, rule: Quadrature) -> Float[np.ndarray, "cells sites dimension"]:
        """Where a rule's sites are."""
        corners = self.points[rule.dofs]
        return corners[:, :1] + rule.jets[:, 0] @ (corners - corners[:, :1])

    def offsets(
        self, dofs: Int[Values, "*cells shapes"]
    ) -> Float[Values, "*cells shapes dimension"]:
        """The dofs of cells as seen from their first vertex, which is exact far from the origin."""
        return _offsets(self.points, self.bends, dofs, self.degree)


def _offsets(vertices: Points, bends: Points, dofs: Values, degree: int) -> Values:
    xp, dimension = namespace(dofs), vertices.shape[1]
    corners = xp.asarray(vertices)[dofs[..., np.ptp(lattice(degree, dimension), axis=1) == 0]]
    edges = corners[..., 1:, :] - corners[..., :1, :]
    return exponents(degree, dimension) / degree @ edges + xp.asarray(bends)[dofs]


def _arc_offsets(chords: Points, sagittas: Points, t: np.ndarray) -> Points:
    """How far circles lie from their chords at the share t of the way, over t(1 − t)."""
    half = 2 * np.arctan2(2 * norm(sagittas), norm(chords)) / np.pi
    along = (2 * t - 1) / 2 * (np.sinc((2 * t - 1) * half) / np.sinc(half) - 1) / (t * (1 - t))
    across = 4 * np.sinc(t * half) * np.sinc((1 - t) * half) / np.sinc(half / 2) ** 2
    return along[:, None] * chords + across[:, None] * sagittas


def _bends(background: Background, means: np.ndarray, dofs: np.ndarray, degree: int) -> Points:
    """Each arc's offset, blended into its cells as λᵢλⱼ·q(λⱼ − λᵢ), which keeps their order.

    An arc that would turn a thin cell inside out is flattened until it does not.
    """
    points, arcs = background.points, np.sort(background.arcs, axis=1)
    bends = np.zeros((len(means), points.shape[1]))
    if not len(arcs):
        return bends
    keys = arcs @ [len(points), 1]
    order, found = np.argsort(keys), []
    near = np.flatnonzero(np.isin(means, arcs).sum(axis=1) > 1)
    for pair in itertools.combinations(range(degree), 2):
        wanted = means[near][:, pair] @ [len(points), 1]
        arc = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        found.append(np.stack([near, arc])[:, keys[arc] == wanted])
    dof, arc = np.concatenate(found, axis=1)
    start, end = (np.mean(means[dof] == arcs[arc, side, None], axis=1) for side in (0, 1))
    chords = points[arcs[:, 1]] - points[arcs[:, 0]]
    sagittas = background.middles - points[arcs[:, 0]] - chords / 2
    shifts = _arc_offsets(chords[arc], sagittas[arc], (1 + end - start) / 2) / degree**2

    cells, kept = dofs[np.isin(dofs, dof).any(axis=1)], np.ones(len(arcs))
    slopes = shape_jets(exponents(2 * degree, points.shape[1]) / (2 * degree), degree)[:, 1:]
    straight = np.linalg.det(slopes[0] @ _offsets(points, 0 * bends, cells, degree))
    while True:
        bends[dof] = 0
        np.add.at(bends, dof, kept[arc, None] * shifts)
        volumes = np.linalg.det(slopes @ _offsets(points, bends, cells, degree)[:, None])
        folded = (volumes / straight[:, None] < _THINNEST).any(axis=1)
        if not folded.any():
            return bends
        kept[arc[np.isin(dof, cells[folded])]] *= 0.7


def _facet_cells(background: Background, cells: np.ndarray, dofs: np.ndarray, degree: int) -> tuple:
    """The cell behind each facet, and its dofs, reordered so that corner 0 is off the facet."""
    facets, corners = background.facets, cells.shape[1]
    near = np.flatnonzero(np.isin(cells, facets).sum(axis=1) >= corners - 1)
    sides = np.concatenate([np.delete(cells[near], corner, axis=1) for corner in range(corners)])
    labels = row_labels(np.concatenate([sides, facets]))
    side = np.zeros(labels.max() + 1, np.int64)
    side[labels[: len(sides)]] = np.arange(len(sides))
    corner, cell = np.divmod(side[labels[len(sides) :]], len(near))
    points = lattice(degree, corners - 1)
    turns = [np.sort(np.roll(np.arange(corners), -k)[points], axis=1) for k in range(corners)]
    places = np.array([(turn[:, None] == points).all(axis=2).argmax(axis=1) for turn in turns])
    return near[cell], np.take_along_axis(dofs[near[cell]], places[corner], axis=1)


def make_elements(background: Background, degree: int, order: int) -> Elements:
    """Elements of this degree, with quadrature at `order` sites along each axis."""
    vertices, cells = background.points, np.sort(background.cells, axis=1)
    count, dimension = vertices.shape
    means = cells.astype(np.int32)[:, lattice(degree, dimension)].reshape(-1, degree)
    labels, inner = means[:, 0].copy(), means[:, 0] != means[:, -1]
    labels[inner] = count + row_labels(means[inner])
    distinct = np.empty((labels.max() + 1, degree), np.int32)
    distinct[labels], dofs = means, labels.reshape(len(cells), -1)
    bends = _bends(background, distinct, dofs, degree)
    first = vertices[distinct[:, 0]]
    points = first + ((vertices[distinct] - first[:, None]).mean(axis=1) + bends)

    def rule(cells: Rows, dofs: np.ndarray, straight: bool, facet: bool) -> Quadrature:
        sites, shares = gauss_rule(order, dimension - facet)
        sites = np.hstack([sites, 1 - sites.sum(axis=1, keepdims=True)]) if facet else sites
        jets = np.asarray(shape_jets(sites, degree))
        slopes = jets[:1, 1:] if straight else jets[:, 1:]
        maps = (slopes @ _offsets(vertices, bends, dofs, degree)[:, None]).swapaxes(2, 3)
        inverse, sizes = np.linalg.inv(maps), np.abs(np.linalg.det(maps))
        if not facet:
            return Quadrature(cells, dofs, jets, shares, sizes, inverse, inverse[:, :0, 0])
        outward = inverse.sum(axis=2)  # The gradient of the coordinates' sum, which is 1 there.
        lengths = norm(outward)
        normals = outward / lengths[..., None]
        return Quadrature(cells, dofs, jets, shares, sizes * lengths, inverse, normals)

    curved = np.asarray(bends[dofs].any(axis=(1, 2)))
    nearby = build_tree(vertices[cells].mean(axis=1), 64).indices  # Assembly works in patches.
    flat, bent = nearby[~curved[nearby]], nearby[curved[nearby]]
    bodies = rule(flat, dofs[flat], True, False), rule(bent, dofs[bent], False, False)
    behind, turned = _facet_cells(background, cells, dofs, degree)
    rim = rule(behind, turned, False, True)
    return Elements(background, degree, *read_only((dofs, distinct, bends, points, bodies, rim)))
