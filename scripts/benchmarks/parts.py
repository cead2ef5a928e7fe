"""Notched and slotted parts, and reference temperatures from Gmsh and scikit-fem alone.

The problem is Δu = -1, with u = 0 on the face x = 0 and no flux elsewhere.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import gmsh
import numpy as np
import platformdirs
import pyamg
import skfem
from scipy.spatial import KDTree
from skfem.models.poisson import laplace, unit_load

Corner = tuple[float, ...]


class Plate(NamedTuple):
    """A polygon that runs anticlockwise and whose last edge is the cold one, less some boxes."""

    name: str
    outline: list[Corner]
    cuts: list[tuple[Corner, Corner]]
    spacing: float


class Solid(NamedTuple):
    """A box from the origin, less some boxes and some holes (x, y, radius) along z."""

    name: str
    size: Corner
    cuts: list[tuple[Corner, Corner]]
    holes: list[Corner]
    spacing: float
    hexahedra: bool = False


# A bracket's floor, and a slot that leaves two prongs.
_FLOOR = ((-1, -1, 0.3), (1.7, 2, 2))
_PRONGS = ((0.8, 0.42, -1), (3, 0.58, 2))
SOLIDS = [
    Solid("bracket", (2, 1, 1), [_FLOOR], [], 0.11),
    Solid("drilled bracket", (2, 1, 1), [_FLOOR], [(0.5, 0.5, 0.2), (1.2, 0.35, 0.12)], 0.09),
    Solid("saw cut", (1.5, 1, 0.5), [((0.74, 0.35, -1), (0.77, 2, 2))], [], 0.09),
    Solid("drilled fork", (2, 1, 0.4), [_PRONGS], [(0.4, 0.5, 0.2)], 0.09),
    Solid("pocket", (1.5, 1, 0.6), [((0.4, 0.2, 0.2), (1.1, 0.8, 2))], [], 0.09),
    Solid(
        "steps of hexahedra",
        (1.8, 0.8, 0.9),
        [((-1, -1, 0.3), (0.6, 2, 2)), ((-1, -1, 0.6), (1.2, 2, 2))],
        [],
        0.1,
        hexahedra=True,
    ),
]


def plate(seed: int) -> Plate:
    """A strip with V-notches, one with slots, or a star, by the seed; of 500 to 2,000 nodes."""
    kind = ("notched", "slotted", "star")[seed % 3]
    rng = np.random.default_rng(seed)
    length = rng.uniform(1, 2)
    count = rng.integers(1, 4)
    positions = length * (np.arange(count) + rng.uniform(0.35, 0.65, count)) / count
    depths = rng.uniform(0.25, 0.7, count)
    from_top = rng.random(count) < 0.5
    bottom_notches = []
    top_notches = []
    cuts = []
    for x, depth, is_top in zip(positions, depths, from_top, strict=True):
        edge = 1.0 if is_top else 0.0
        tip = 1 - depth if is_top else depth
        if kind == "notched":
            half = rng.uniform(0.05, 0.3) * length / count
            notches = top_notches if is_top else bottom_notches
            notches += [(x - half, edge), (x + rng.uniform(-half, half), tip), (x + half, edge)]
        elif kind == "slotted":
            half = 10 ** rng.uniform(-2.5, -1.3)
            lower = (x - half, tip if is_top else -1.0)
            upper = (x + half, 2.0 if is_top else tip)
            cuts.append((lower, upper))
    if kind == "star":
        outline = _star(2 * count + 5, rng)
    else:
        corners = [(0, 0), *bottom_notches, (length, 0), (length, 1), *top_notches[::-1], (0, 1)]
        outline = np.array(corners)
    x, y = outline.T
    area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    spacing = np.sqrt(1.15 * area / rng.uniform(550, 1800))
    return Plate(f"{kind} {seed}", outline.tolist(), np.array(cuts).tolist(), float(spacing))


def _star(count: int, rng: np.random.Generator) -> np.ndarray:
    """Half a star, whose `count` vertices are alternately far from the origin and near it."""
    k = np.arange(count)
    angles = np.pi * (-0.5 + (k + 1 + rng.uniform(-0.25, 0.25, count)) / (count + 1))
    near = rng.uniform(0.35, 0.6, count)
    far = rng.uniform(0.8, 1.2, count)
    radii = np.where(k % 2 == 1, near, far)
    vertices = radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return np.vstack([(0, -0.4), vertices, (0, 0.4)])


@contextlib.contextmanager
def _session(spacing: float) -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
    try:
        yield
    finally:
        gmsh.finalize()


def _in_solid(part: Solid, points: np.ndarray) -> np.ndarray:
    """Which points are in the part, if its holes are filled."""
    boxes = [((0, 0, 0), part.size), *part.cuts]
    within = np.array([((points > a) & (points < b)).all(axis=-1) for a, b in boxes])
    return within[0] & ~within[1:].any(axis=0)


def _draw_solid(part: Solid) -> list[int]:
    """Draw the part, and return its re-entrant edges."""
    occ = gmsh.model.occ
    tools = [occ.addBox(*a, *np.subtract(b, a)) for a, b in part.cuts]
    tools += [occ.addCylinder(x, y, -1, 0, 0, 4, radius) for x, y, radius in part.holes]
    occ.cut([(3, occ.addBox(0, 0, 0, *part.size))], [(3, tool) for tool in tools])
    occ.synchronize()
    # Six of the eight octants round a re-entrant edge are in the part.
    around = 1e-4 * np.array(list(itertools.product((-1, 1), repeat=3)))
    return [
        tag
        for _, tag in gmsh.model.getEntities(1)
        if _in_solid(part, occ.getCenterOfMass(1, tag) + around).sum() == 6
    ]


def _draw_blocks(part: Solid) -> None:
    """Draw the part as boxes that meet face to face, each to be filled with hexahedra."""
    occ = gmsh.model.occ
    corners = np.clip(np.vstack([(0, 0, 0), part.size, *part.cuts]), 0, part.size)
    spans = itertools.product(*(itertools.pairwise(np.unique(x)) for x in corners.T))
    blocks = [
        (3, occ.addBox(*a, *(b - a)))
        for a, b in map(np.transpose, spans)
        if _in_solid(part, (a + b) / 2)
    ]
    occ.fragment(blocks, [])
    occ.synchronize()
    gmsh.model.mesh.setTransfiniteAutomatic()
    for _, tag in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(tag, 1 + round(occ.getMass(1, tag) / part.spacing))


def _draw_plate(part: Plate) -> list[int]:
    """Draw the part, and return all its corners."""
    occ = gmsh.model.occ
    corners = [occ.addPoint(x, y, 0) for x, y in part.outline]
    lines = [occ.addLine(a, b) for a, b in itertools.pairwise([*corners, corners[0]])]
    face = occ.addPlaneSurface([occ.addCurveLoop(lines)])
    if part.cuts:
        tools = [(2, occ.addRectangle(*a, 0, *np.subtract(b, a))) for a, b in part.cuts]
        occ.cut([(2, face)], tools)
    occ.synchronize()
    return [tag for _, tag in gmsh.model.getEntities(0)]


def write_mesh(part: Solid, path: Path) -> None:
    """Mesh the part as a user would, with its cold face named."""
    with _session(part.spacing):
        if part.hexahedra:
            _draw_blocks(part)
        else:
            _draw_solid(part)
        cold = gmsh.model.getEntitiesInBoundingBox(-1e-3, -9, -9, 1e-3, 9, 9, 2)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in cold], name="cold")
        gmsh.model.addPhysicalGroup(3, [tag for _, tag in gmsh.model.getEntities(3)], name="body")
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))


def _graded_mesh(part: Plate | Solid, coarseness: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and simplices, whose size grows with the distance from the singularities."""
    solid = isinstance(part, Solid)
    dimension = 3 if solid else 2
    largest = 0.09 if solid else 0.03
    smallest = 0.004 if solid else 1e-5
    growth = 0.5 if solid else 0.25
    with _session(coarseness * largest):
        field = gmsh.model.mesh.field
        singular = _draw_solid(part) if solid else _draw_plate(part)
        distance = field.add("Distance")
        size = field.add("MathEval")
        field.setNumbers(distance, "CurvesList" if solid else "PointsList", singular)
        field.setNumber(distance, "Sampling", 1000)
        field.setString(size, "F", f"{coarseness} * ({smallest} + {growth} * F{distance})")
        field.setAsBackgroundMesh(size)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 60 / coarseness)
        gmsh.model.mesh.generate(dimension)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        _, node_tags = gmsh.model.mesh.getElementsByType(4 if solid else 2)  # Gmsh's simplices
    used, cells = np.unique(node_tags.reshape(-1, dimension + 1), return_inverse=True)
    rows = np.argsort(tags)[np.searchsorted(np.sort(tags), used)]
    return coordinates.reshape(-1, 3)[rows, :dimension], cells


def _solved(part: Plate | Solid, coarseness: float) -> dict[str, np.ndarray]:
    """Each cell's corners, and the values of its quadratic."""
    points, cells = _graded_mesh(part, coarseness)
    kind = skfem.MeshTet if isinstance(part, Solid) else skfem.MeshTri
    mesh = kind(points.T.copy(), cells.T.copy())
    basis = skfem.Basis(mesh, _element(points.shape[1]), intorder=2)
    cold = basis.get_dofs(lambda x: np.abs(x[0]) < 1e-9)
    matrix, load, u, free = skfem.condense(
        laplace.assemble(basis), unit_load.assemble(basis), D=cold
    )
    multigrid = pyamg.smoothed_aggregation_solver(matrix.tocsr())
    u[free], failed = multigrid.solve(load, tol=1e-8, maxiter=1000, accel="cg", return_info=True)
    if failed:
        raise RuntimeError(f"The reference for {part.name} did not converge.")
    return {"points": mesh.p.T, "cells": mesh.t.T, "values": u[basis.element_dofs]}


def _element(dimension: int) -> skfem.Element:
    return skfem.ElementTetP2() if dimension == 3 else skfem.ElementTriP2()


def reference(part: Plate | Solid, query: np.ndarray, coarseness: float = 1.0) -> np.ndarray:
    """The temperature by quadratic elements, graded toward the corners. Solutions are cached."""
    key = hashlib.sha256(Path(__file__).read_bytes() + repr((part, coarseness)).encode())
    folder = platformdirs.user_cache_path("rbfx-benchmarks", ensure_exists=True)
    path = folder / f"{key.hexdigest()[:20]}.npz"
    if not path.exists():
        np.savez(path.with_suffix(".part.npz"), **_solved(part, coarseness))
        path.with_suffix(".part.npz").replace(path)
    with np.load(path) as saved:
        corners = saved["points"][saved["cells"]]
        values = saved["values"]
    # scikit-fem's own search rejects points that rounding puts just outside the boundary. So take,
    # among the nearby cells, the one in which the least barycentric coordinate is greatest.
    _, nearby = KDTree(corners.mean(axis=1)).query(query, 400)
    edges = corners[nearby, 1:] - corners[nearby, :1]
    offsets = query[:, None] - corners[nearby, 0]
    local = np.linalg.solve(edges.mT, offsets[..., None])[..., 0]
    depth = np.minimum(local.min(axis=2), 1 - local.sum(axis=2))
    best = (np.arange(len(query)), depth.argmax(axis=1))
    if depth[best].min() < -1e-6:
        raise RuntimeError(f"Some nodes of {part.name} lie outside its reference mesh.")
    element = _element(query.shape[1])
    return sum(
        element.lbasis(local[best].T, dof)[0] * dof_values[nearby[best]]
        for dof, dof_values in enumerate(values)
    )
