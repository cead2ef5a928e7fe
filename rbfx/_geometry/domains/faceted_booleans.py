"""Differences, unions and intersections in which one operand is a surface of triangles.

A shape is then cut into triangles too, and the library Manifold combines the two surfaces. Each
triangle of the result is a part of one that was given, and keeps its name.

Source: Smith, Towards robust inexact geometric computation (2009).
"""

import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from ..._runtime.checks import optional_import
from ..._runtime.types import Points
from ..names import SEAM
from ..proximity import build_tree, nearest_within
from ..simplices import Simplices
from ..vectors import dot
from .closed_surface import ClosedSurface, SurfaceError, resolution
from .domain import AbstractDomain, CompositeDomain
from .placed import Placed
from .polygon import Polygon
from .shape_brep import ShapeBRep
from .shapes import Ball, Box
from .sweeps import Extrusion, Revolution

# Edges round a circle. Its area is then right to 0.04%.
_EDGES = 128
_OPERATIONS = {"-": operator.sub, "|": operator.add, "&": operator.xor}


class _Faceted(NamedTuple):
    """A closed surface whose triangles run anticlockwise, as seen from outside."""

    vertices: Points
    faces: Simplices
    names: Shaped[np.ndarray, " _"]


def _library() -> Any:
    return optional_import("manifold3d", "mesh")


def _built(domain: AbstractDomain) -> Any:
    """A shape as Manifold's solid, or in the plane as its cross-section."""
    solid = _library().Manifold
    section = _library().CrossSection
    is_solid = domain.dimension == 3
    if isinstance(domain, CompositeDomain):
        return _OPERATIONS[domain.operation](_built(domain.left), _built(domain.right))
    if isinstance(domain, Placed):
        motion = np.vstack([domain.rotation.value, domain.shift.value])
        return _built(domain.inner).transform(np.ascontiguousarray(motion.T))
    if isinstance(domain, Extrusion):
        return _built(domain.profile).extrude(float(domain.height.value))
    if isinstance(domain, Revolution):
        return _built(domain.profile).revolve(_EDGES)
    if isinstance(domain, Ball):
        centred = (solid.sphere if is_solid else section.circle)(domain.radius, _EDGES)
        return centred.translate(domain.center)
    if isinstance(domain, Box):
        lower, upper = domain.bounds
        return (solid.cube if is_solid else section.square)(upper - lower).translate(lower)
    assert isinstance(domain, Polygon)
    outline = np.array(domain.vertices)
    # Only the direction that runs anticlockwise encloses anything.
    return section([outline]) + section([outline[::-1].copy()])


def _names_at(domain: AbstractDomain, centres: Points) -> Shaped[np.ndarray, " _"]:
    """That of the nearest patch. One that is on the boundary there goes before any that is not."""
    brep = ShapeBRep(domain)
    width = np.ptp(centres, axis=0).max()
    distances = np.abs(brep.patches.heights(centres[:, None]))
    row, patch = np.nonzero(distances < 0.01 * width)
    is_boundary = brep.separates(patch, brep.project(patch, centres[row]).points)
    distances[row, patch] -= width * is_boundary
    return brep.names[distances.argmin(axis=1)]


def _faceted(domain: AbstractDomain) -> _Faceted:
    if isinstance(domain, ClosedSurface):
        return _Faceted(domain.vertices, _outward(domain), domain.names)
    if domain.regions or domain.is_traced:
        raise ValueError(
            "With a surface from a file, an operand can have no regions and no traced numbers. "
            "Combine the parts before you make Regions of them. For gradients, give "
            "`nodes.moved` a function of one point."
        )
    if SEAM in domain.all_patches().name:
        raise ValueError(
            "A periodic box cannot be combined with a surface from a file. Build that body from "
            "shapes, or leave `periodic` out."
        )
    mesh = _built(domain).to_mesh64()
    vertices = np.array(mesh.vert_properties)
    faces = np.array(mesh.tri_verts, np.int64)
    return _Faceted(vertices, faces, _names_at(domain, vertices[faces].mean(axis=1)))


def as_surface(domain: AbstractDomain) -> ClosedSurface:
    if isinstance(domain, ClosedSurface):
        return domain
    vertices, faces, names = _faceted(domain)
    return ClosedSurface(vertices[faces], lambda rows, *_: list(names[rows]))


def _outward(surface: ClosedSurface) -> Simplices:
    a, b, c = surface.vertices[surface.faces].swapaxes(0, 1)
    signs = np.sign(dot(np.cross(b - a, c - a), surface.normals))
    # A face with no area has no sign of its own, and runs against a neighbour along their edge.
    has_area = np.isin(np.arange(len(signs)), surface.rows_with_area)
    signs *= has_area
    starts = surface.faces.ravel()
    relations = np.where(starts == starts[surface.twin], -1, 1).reshape(-1, 3)
    while not signs.all():
        votes = (relations * signs[surface.twin // 3].reshape(-1, 3)).sum(axis=1)
        signs = np.where(signs == 0, np.sign(votes), signs)
    return np.where(signs[:, None] > 0, surface.faces, surface.faces[:, ::-1])


def _flush_with(vertices: Points, others: Points) -> Points:
    """Coordinates that differ from the others' only by a file's rounding become theirs."""
    reach = np.full(len(vertices), resolution(others) / 8)
    columns = []
    for own, theirs in zip(vertices.T, others.T, strict=True):
        levels = np.unique(theirs)
        near = nearest_within(build_tree(levels[:, None]), own[:, None], reach)
        columns.append(np.where(near.found, levels[near.rows], own))
    return np.column_stack(columns)


def _solid(surface: _Faceted, first_number: int) -> Any:
    mesh = _library().Mesh64(
        np.ascontiguousarray(surface.vertices),
        np.ascontiguousarray(surface.faces, np.uint64),
        face_id=np.arange(len(surface.faces), dtype=np.uint64) + first_number,
    )
    return _library().Manifold(mesh)


def combined(operation: str, left: AbstractDomain, right: AbstractDomain) -> ClosedSurface:
    one = _faceted(left)
    other = _faceted(right)
    if isinstance(left, ClosedSurface):
        other = other._replace(vertices=_flush_with(other.vertices, one.vertices))
    else:
        one = one._replace(vertices=_flush_with(one.vertices, other.vertices))
    mesh = _OPERATIONS[operation](_solid(one, 0), _solid(other, len(one.faces))).to_mesh64()
    if not len(mesh.tri_verts):
        raise ValueError(f"`{operation}` leaves nothing. Check the operands' places and units.")
    names = np.append(one.names, other.names)[mesh.face_id]
    try:
        corners = mesh.vert_properties[mesh.tri_verts]
        return ClosedSurface(corners, lambda rows, *_: list(names[rows]))
    except SurfaceError as error:
        raise ValueError(
            f"`{operation}` leaves no sound solid, as where its operands only graze each other. "
            f"Let them overlap clearly. {error}"
        ) from None
