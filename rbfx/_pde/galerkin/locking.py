"""Elements for solids that would lock: nearly incompressible ones, and thin ones in space.

As λ/μ grows, ∇·u must vanish at every quadrature point, which is more than the dofs can meet. So
the pressure p = tr(F)/d is drawn towards its projection Πp on each cell's polynomials of two
degrees less (Hughes, Generalization of selective integration procedures, 1980):

    F̄ = F − β·(p − Πp)·I,        β = max(1 − c·μ/λ, 0).

What the projection drops is then as stiff as a solid with λ = c·μ. Every Lagrange point is a dof.
A quadratic cell that is much wider than thick cannot bend without shearing, and a cubic one can.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._geometry.mesh.mesh import Mesh
from ..._geometry.vectors import norm
from ..._runtime.tracing import namespace
from ..._runtime.types import Values
from ..problem.coefficients import Jacobian
from ..problem.principal_part import Moduli, PrincipalPart, moduli
from .elements import Elements
from .lagrange import monomials
from .materials import split_by_material
from .quadrature import Quadrature, small_product

# c. It is λ/μ at ν = 0.45.
_STIFFEST = 9.0
# Cells are flat if the typical one is this many times longer than its least height.
_FLAT = 6.0
# So many cells are enough to tell whether a solid locks.
_SAMPLES = 1024


class Locking(NamedTuple):
    """Whether plain elements would lock against a change of volume, and against bending."""

    volumetric: bool = False
    bending: bool = False


def _projected_fraction(given: Moduli) -> Float[Values, " cells"]:
    """β."""
    xp = namespace(given)
    is_stiff = given.lame > _STIFFEST * given.shear
    return xp.where(
        is_stiff, 1 - _STIFFEST * given.shear / xp.where(is_stiff, given.lame, 1.0), 0.0
    )


def _has_flat_cells(mesh: Mesh) -> bool:
    edges = mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]
    inverse_heights = norm(np.linalg.inv(edges).swapaxes(1, 2)).max(axis=1)
    return bool(np.median(norm(edges).max(axis=1) * inverse_heights) > _FLAT)


def find_locking(part: PrincipalPart, mesh: Mesh) -> Locking:
    """If λ/μ depends on what `jit` traces, the solid is taken to be nearly incompressible."""
    of_each_region = [cells[:1] for cells in mesh.regions.values()]
    cells = np.concatenate(
        [np.arange(0, len(mesh.cells), 1 + len(mesh.cells) // _SAMPLES), *of_each_region]
    )
    tensors = part.stand_in().at(mesh, cells)
    one = moduli(tensors)
    other = moduli(part.stand_in(1.1).at(mesh, cells))
    is_known = np.allclose(one.lame * other.shear, other.lame * one.shear, rtol=1e-9, atol=0)
    # A shear stress reads both displacements, even where λ is 0.
    is_solid = bool(tensors[:, 0, 1, 1, 0].any())
    return Locking(
        volumetric=not is_known or bool(_projected_fraction(one).any()),
        bending=is_solid and mesh.points.shape[1] == 3 and _has_flat_cells(mesh),
    )


def mean_normal_part(
    tensors: Float[Values, "cells points components dimension"],
) -> Float[Values, "cells points"]:
    """The trace over d, in the first d components."""
    return tensors.trace(axis1=2, axis2=3) / tensors.shape[3]


class PressureProjection(eqx.Module):
    """β·(p − Πp) on all cells.

    Attributes:
        fractions, bulk: β, and the slope of p in ∇·u.
        polynomials: A basis of Π's range, orthonormal under the weights `dx`.
        corners: Each cell's vertices, numbered apart in each material.
    """

    fractions: Float[Values, " cells"]
    bulk: Float[Values, " cells"]
    polynomials: Float[Values, "cells points terms"]
    dx: Float[Values, "cells points"]
    corners: Int[Values, "cells corners"]

    def dropped(self, pressure: Float[Values, "cells points _"]) -> Float[Values, "cells points _"]:
        """For several pressures at once, along the last axis."""
        moments = self.polynomials.swapaxes(1, 2) @ (self.dx[..., None] * pressure)
        return self.fractions[:, None, None] * (pressure - self.polynomials @ moments)

    def flux(
        self, flux: Float[Values, "cells points components dimension"]
    ) -> Float[Values, "cells points components dimension"]:
        """F̄."""
        identity = np.eye(flux.shape[2], flux.shape[3])
        return flux - self.dropped(mean_normal_part(flux)[..., None])[..., None] * identity

    def matrices(
        self, quadrature: Quadrature, jacobian: Jacobian
    ) -> Float[Values, "cells size size"]:
        """What it adds to each cell's matrix: ∫ ∇·v β(p − Πp), for p from each trial function."""
        xp = namespace(self, quadrature, jacobian)
        cells, points, components = jacobian.reaction.shape[:3]
        dimension = jacobian.advection.shape[4]
        gradients = small_product(quadrature.inverse_maps.swapaxes(2, 3), quadrature.gradients)
        in_u = xp.einsum("cqiji->cqj", jacobian.convection[:, :, :dimension])
        in_gradient = xp.einsum("cqijib->cqjb", jacobian.diffusion[:, :, :dimension])
        traces = in_u[..., None] * quadrature.values[:, None] + small_product(
            in_gradient, gradients
        )
        dropped = self.dropped(traces.reshape(cells, points, -1) / dimension)
        divergences = xp.pad(gradients, ((0, 0), (0, 0), (0, components - dimension), (0, 0)))
        weighted = divergences.reshape(cells, points, -1) * quadrature.dx[..., None]
        return weighted.swapaxes(1, 2) @ dropped


def _orthonormal(
    polynomials: Float[np.ndarray, "points terms"], dx: Float[Values, "cells points"]
) -> Float[Values, "cells points terms"]:
    """By Gram and Schmidt, in each cell."""
    found = []
    for rest in polynomials.T:
        for earlier in found:
            rest = rest - earlier * (dx * earlier * rest).sum(axis=1, keepdims=True)
        found.append(rest / (dx * rest**2).sum(axis=1, keepdims=True) ** 0.5)
    return namespace(found).stack(found, axis=2)


def make_pressure_projection(part: PrincipalPart, elements: Elements) -> PressureProjection:
    cells = elements.quadratures.all_cells()
    dimension = elements.dimension
    tensors = part.at(elements.mesh, np.asarray(cells.cells))[:, :dimension, :, :dimension]
    points = np.asarray(cells.reference_points)
    degree = elements.degree - 2
    polynomials = np.asarray(monomials(points, degree)) if degree else np.ones((len(points), 1))
    return PressureProjection(
        fractions=_projected_fraction(moduli(tensors)),
        bulk=namespace(tensors).einsum("ciijj->c", tensors) / dimension**2,
        polynomials=_orthonormal(polynomials, cells.dx),
        dx=cells.dx,
        corners=split_by_material(elements.mesh).cells[cells.cells],
    )
