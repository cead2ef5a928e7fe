"""`scatter_nodes`: place nodes on a domain's boundary and then inside it, and name them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._runtime.checks import Data
from ..._runtime.types import Lengths, Number, Points, Rows
from ..domains.brep import OUTSIDE, AbstractBRep, is_boundary, outward_signs
from ..domains.closed_surface import ClosedSurface
from ..domains.curves import ShapeCurves
from ..domains.domain import AbstractDomain
from ..domains.faceted_brep import FacetedBRep
from ..domains.faceted_regions import FacetedRegions
from ..domains.obstacles import AbstractObstacles, FacetObstacles, PatchObstacles
from ..domains.regions import Regions
from ..domains.shape_brep import ShapeBRep
from ..domains.visibility import Visibility
from ..mesh.boundary_complex import BoundaryComplex, Segments
from ..mesh.conform import conforming_mesh, interval_mesh
from ..mesh.mesh import Mesh
from ..proximity import Balls, build_tree, nearest_within
from ..vectors import dot, format_point
from .boundary_nodes import BoundaryNodes, discretise_boundary
from .fill import fill
from .nodes import Boundary, BoundaryPart, MadeFrom, Nodes, gather_boundaries
from .on_curves import divide_curves, sample_curves
from .period import PeriodicBox
from .periodic import period_of, periodic_sizes, with_matching_faces, without_images
from .seeds import Chart, FillDomain
from .spacing import DENSITY, Spacing, as_spacing, check_count, quasi_random
from .thinning import thin_out

_MOST_REFINEMENTS = 12
_MOST_FOR_FEATURES = 50_000
# The spacing on a thin cylinder or torus, over its radius.
_ON_TUBES = 0.6
_NO_BOUNDARY = "The spacing is too coarse: no node fits on the boundary. Lower it."
_EMPTY = (
    "The domain is empty: nothing is left after its differences and intersections. Check the "
    "positions and sizes of its parts, and the order of the operands of `-`."
)


class _Unresolved(NamedTuple):
    """Places on patches, and the spacing that each needs."""

    patch: Rows
    places: Points
    sizes: Lengths


def scatter_nodes(domain: AbstractDomain, spacing: Number | Callable[..., Data]) -> Nodes:
    """Evenly spread nodes in a domain of one to three dimensions, and on its boundary.

    Corners get nodes, and interior nodes stay about half a spacing or more from the boundary. The
    result is deterministic, and takes time in proportion to the number of nodes.

    Args:
        domain: A shape such as a `Box`, a combination of shapes, `Regions`, or a surface from
            `read_surface`. If `grad` traces its numbers, the nodes follow them.
        spacing: The distance between neighbours: a number, or a function of one point of shape
            `(d,)`, written with `jax.numpy` or in plain Python. It is called only in the domain
            and on its boundary. It shrinks by itself at short edges, small shapes and thin parts.

    Raises:
        ValueError: If the domain is empty, or the spacing is not positive, wider than the
            whole domain, or so fine that the nodes would not fit in memory.

    Examples:
        >>> plate = rbfx.Box((0, 0), (2, 1)) - rbfx.Ball((1, 0.5), 0.2, name="hole")
        >>> nodes = rbfx.scatter_nodes(plate, spacing=0.05)
        >>> list(nodes.boundaries)
        ['xmin', 'xmax', 'ymin', 'ymax', 'hole']
        >>> nodes.points[nodes.boundaries["hole"].indices].shape
        (25, 2)
    """
    if not isinstance(domain, AbstractDomain):
        raise ValueError(
            f"`domain` is a {type(domain).__name__}. Give a Box, a Ball or a Polygon, or combine "
            "them with -, | and &."
        )
    if domain.dimension > 3:
        raise ValueError(
            f"scatter_nodes works in 1 to 3 dimensions, and the domain has {domain.dimension}. "
            "Use grid_nodes, or give your own points to Nodes."
        )
    if domain.is_traced:
        return scatter_nodes(domain.concrete(), spacing).moved(domain)
    if isinstance(domain, Regions) and not domain.has_patches:
        domain = FacetedRegions(domain)
    sizes = as_spacing(spacing, domain.dimension, finest=2000 * domain.tolerance)
    _check_size(domain, sizes)
    period = period_of(domain)
    if period is not None and sizes.function is not None:
        sizes = dataclasses.replace(
            sizes, function=partial(periodic_sizes, sizes.requested, period)
        )
    brep, placement = _resolving(domain, sizes, period)
    return without_images(_as_nodes(domain, brep, placement), period)


class _Placement(NamedTuple):
    """The nodes of a domain, before they are named.

    Attributes:
        points: Those of `boundary`, and then the interior ones.
        boundary: The nodes on the boundary and on interfaces.
        spacing: The spacing that they have.
        deferred_mesh: Makes their mesh. It can be pickled, and so does not refer to the spacing.
    """

    points: Points
    boundary: BoundaryNodes
    spacing: Spacing
    deferred_mesh: Callable[[], Mesh]

    @property
    def interior(self) -> Points:
        return self.points[len(self.boundary.points) :]


def _resolving(
    domain: AbstractDomain, spacing: Spacing, period: PeriodicBox | None
) -> tuple[ShapeBRep | FacetedBRep, _Placement]:
    """Place nodes, with a finer spacing wherever they miss a feature, until none is missed."""
    brep = FacetedBRep(domain, spacing) if isinstance(domain, ClosedSurface) else ShapeBRep(domain)
    for _ in range(_MOST_REFINEMENTS):
        if isinstance(brep, ShapeBRep) and domain.dimension == 1:
            placement = _place_on_line(brep, spacing)
        else:
            placement = _place(domain, brep, spacing, period)
        missed = _unresolved(brep, placement)
        if not len(missed.patch):
            return brep, placement
        if len(placement.points) > _MOST_FOR_FEATURES and spacing.refinement is not None:
            break
        spacing = spacing.refined(missed.places, missed.sizes)
        if isinstance(domain, ClosedSurface):
            brep = FacetedBRep(domain, spacing)
    raise ValueError(
        f"The boundary {str(brep.names[missed.patch[0]])!r} has a detail at "  # pyright: ignore
        f"{format_point(missed.places[0])} that is far finer than the spacing. Remove the detail, "  # pyright: ignore
        "or give a function for the spacing that is fine enough there."
    )


def _place(
    domain: AbstractDomain,
    brep: ShapeBRep | FacetedBRep,
    spacing: Spacing,
    period: PeriodicBox | None,
) -> _Placement:
    """The nodes of a domain in two or three dimensions."""
    candidates, segments, samples, spacing = discretise_boundary(brep, spacing)
    if not len(candidates.points):
        if not domain.inside(_probes(domain)).any():
            raise ValueError(_EMPTY)
        raise ValueError(_NO_BOUNDARY)
    if period is not None and isinstance(brep, ShapeBRep):
        candidates = with_matching_faces(candidates, segments.ends.ravel(), brep, period)
    obstacles = _obstacles(brep, candidates, spacing)
    boundary, node_in_place = thin_out(candidates, spacing(candidates.points), obstacles)

    chart = Chart(samples.points.min(axis=0), samples.points.max(axis=0))
    interior = fill(FillDomain(domain.inside, samples), [chart], boundary.points, spacing)
    points = np.vstack([boundary.points, interior])
    deferred_mesh = partial(_mesh, brep, points, candidates, segments, node_in_place)
    return _Placement(points, boundary, spacing, deferred_mesh)


def _place_on_line(brep: ShapeBRep, spacing: Spacing) -> _Placement:
    """The nodes of a domain in one dimension, whose patches are points."""
    positions = brep.patches.origin
    sides = brep.sides(np.arange(len(positions)), positions)
    patch = np.argsort(positions[:, 0])
    patch = patch[outward_signs(sides[patch]) != 0]
    if not len(patch):
        raise ValueError(_EMPTY)
    boundary = BoundaryNodes(
        points=positions[patch],
        corner_count=len(patch),
        node=np.arange(len(patch)),
        patch=patch,
        normals=outward_signs(sides[patch])[:, None],
        sides=sides[patch],
    )
    left = np.flatnonzero(boundary.sides[:, 1] != OUTSIDE)
    starts = boundary.points[left]
    intervals = ShapeCurves(
        origin=starts,
        u=boundary.points[left + 1] - starts,
        v=np.zeros_like(starts),
        start=np.zeros(len(left)),
        stop=np.ones(len(left)),
    )
    interval, t = divide_curves(intervals, sample_curves(intervals, spacing))
    points = np.vstack([boundary.points, intervals.on(interval, t)])
    return _Placement(points, boundary, spacing, partial(interval_mesh, brep, points, patch))


def _mesh(
    brep: AbstractBRep,
    nodes: Points,
    candidates: BoundaryNodes,
    segments: Segments,
    node_in_place: Rows,
) -> Mesh:
    """The mesh of the nodes. Its boundary also needs the candidates that were thinned out."""
    inside_faces = candidates.only(~np.isin(candidates.node, segments.ends))
    complex_ = BoundaryComplex(candidates.points, segments, inside_faces.node, inside_faces.patch)
    return conforming_mesh(brep, complex_.with_nodes_first(nodes, node_in_place))


def _as_nodes(domain: AbstractDomain, brep: ShapeBRep | FacetedBRep, placed: _Placement) -> Nodes:
    surface = placed.boundary.points
    obstacles = _obstacles(brep, placed.boundary, placed.spacing)
    regions = _region_nodes(brep, placed)
    boundaries = _named_boundaries(brep, placed.boundary)
    return Nodes(
        placed.points,
        boundaries,
        visible=obstacles and Visibility(obstacles, surface, placed.spacing(surface)),
        contains=partial(_contains, domain, surface),
        regions=regions,
        background=partial(_with_every_boundary, placed.deferred_mesh, tuple(boundaries)),
        shapes=MadeFrom(domain),
    )


def _named_boundaries(brep: AbstractBRep, nodes: BoundaryNodes) -> dict[str, Boundary]:
    outer = nodes.only(is_boundary(nodes.sides))
    order = np.argsort(outer.patch, kind="stable")
    parts = []
    for rows in np.split(order, np.flatnonzero(np.diff(outer.patch[order])) + 1):
        name = str(brep.names[outer.patch[rows[0]]])
        parts.append(BoundaryPart(name, outer.node[rows], outer.normals[rows]))
    return gather_boundaries(parts)


def _region_nodes(brep: AbstractBRep, placed: _Placement) -> dict[str, Rows]:
    """The nodes in each region, with those on its boundary and its interfaces."""
    if not brep.regions:
        return {}
    interior_rows = np.arange(len(placed.boundary.points), len(placed.points))
    node = np.append(placed.boundary.node.repeat(2), interior_rows)
    material = np.append(placed.boundary.sides, brep.materials(placed.interior))
    regions = {name: node[material == number] for number, name in enumerate(brep.regions)}
    for name, rows in regions.items():
        if not len(rows):
            raise ValueError(
                f"Nothing is left of region {name!r}: it is empty, cut away, or covered by the "
                "parts before it. Where parts overlap the earlier one wins, so list inner parts "
                "first."
            )
    return regions


def _with_every_boundary(deferred_mesh: Callable[[], Mesh], names: tuple[str, ...]) -> Mesh:
    """The mesh with all the nodes' boundaries: even the tip of a slit, which has no facets."""
    mesh = deferred_mesh()
    no_facets = np.zeros(0, np.int64)
    return mesh._replace(walls={name: mesh.walls.get(name, no_facets) for name in names})


def _contains(domain: AbstractDomain, boundary: Points, points: Data) -> Bool[np.ndarray, "..."]:
    """Like `domain.contains`, but sure of the boundary nodes at even the sharpest corner."""
    found = domain.contains(points)
    contained = found.reshape(-1)
    queries = np.reshape(points, (-1, domain.dimension)).astype(float)
    rest = np.flatnonzero(~contained & np.isfinite(queries).all(axis=1))
    reach = np.full(len(rest), 4 * domain.tolerance)
    contained[rest] = nearest_within(build_tree(boundary), queries[rest], reach).found
    return contained.reshape(found.shape)


def _obstacles(
    brep: ShapeBRep | FacetedBRep, nodes: BoundaryNodes, spacing: Spacing
) -> AbstractObstacles | None:
    """The parts of the boundary that have some of the domain in front of them, if any do."""
    if isinstance(brep, ShapeBRep):
        outer = nodes.only(is_boundary(nodes.sides))
        off_hull = outer.only(_is_off_hull(brep, outer))
        if not len(off_hull.node):
            return None
        centres = off_hull.points[off_hull.node]
        return PatchObstacles(brep, off_hull.patch, centres, spacing(centres), off_hull.normals)
    if brep.convex:
        return None
    nodes = nodes.only(is_boundary(nodes.sides))
    centres = nodes.points[nodes.node]
    sides = brep.patch_sides[brep.patch]
    outer = is_boundary(sides)
    return FacetObstacles(
        brep.triangles.corners[outer],
        (outward_signs(sides)[:, None] * brep.normals)[outer],
        balls=Balls(centres, spacing(centres)),  # The triangles may be huge.
        normals=nodes.normals,
        contains=partial(ClosedSurface.closure, brep.surface),
        tolerance=brep.tolerance,
    )


def _is_off_hull(brep: ShapeBRep, nodes: BoundaryNodes) -> Bool[np.ndarray, " incidences"]:
    """Which incidences are on a round hole, a torus, or a patch with some node in front of it."""
    patches = brep.patches.take(nodes.patch)
    faces_outward = dot(nodes.normals, patches.normals(nodes.points[nodes.node])) > 0
    off_hull = (patches.is_curved & ~faces_outward) | (patches.has_axis & (patches.radius > 0))
    for patch in np.unique(nodes.patch):
        rows = nodes.patch == patch
        heights = brep.patches.take(patch).heights(nodes.points)
        furthest = np.where(faces_outward[rows], heights.max(), -heights.min())
        off_hull[rows] |= furthest > 8 * brep.tolerance
    return off_hull


def _probes(domain: AbstractDomain) -> Points:
    """Points all over the domain's bounding box."""
    lower, upper = domain.bounds
    return lower + (upper - lower) * quasi_random(2048, domain.dimension)


def _check_size(domain: AbstractDomain, spacing: Spacing) -> None:
    """Estimate the number of nodes, ρ ∫ dx / h^d, by quasi-Monte Carlo before making any."""
    lower, upper = domain.bounds
    if (upper - lower <= 8 * domain.tolerance).any():
        raise ValueError(_EMPTY)
    probes = _probes(domain)
    sizes = spacing.requested(probes[domain.inside(probes)])
    if len(sizes) and sizes.min() > (upper - lower).max():
        raise ValueError(
            f"The spacing is too coarse: {sizes.min():g} is more than the whole domain's width, "
            f"{(upper - lower).max():g}. Lower it."
        )
    with np.errstate(over="ignore"):
        counts = ((upper - lower) / sizes[:, None]).prod(axis=1)
    # A few probes may fall where a graded spacing is at its very finest.
    check_count(float(DENSITY * np.sort(counts)[:-4].sum() / len(probes)))
    if spacing.constant is not None and spacing.constant < spacing.finest:
        raise ValueError(
            f"The spacing {spacing.constant:g} is too fine for float64 at these coordinates. Raise "
            f"it to {spacing.finest:.1e}, or move the domain to the origin."
        )


def _unresolved(brep: AbstractBRep, placed: _Placement) -> _Unresolved:
    """The nodes of a shape that is smaller than the spacing, of a tube that it cannot follow, or of
    a patch that has no interior node near it.
    """
    boundary = placed.boundary
    points = boundary.points[boundary.node]
    sizes = placed.spacing(boundary.points)[boundary.node]
    widths = brep.widths[boundary.patch] if points.shape[1] > 1 else np.inf
    allowed = np.where(widths < 0.999 * sizes, widths / 2, np.inf)
    if isinstance(brep, ShapeBRep):
        radii = brep.patches.tube_radii[boundary.patch]
        allowed = np.minimum(allowed, np.where(sizes > radii, _ON_TUBES * radii, np.inf))
    reach = 4 * placed.spacing.requested(boundary.points)[boundary.node]
    near_interior = nearest_within(build_tree(placed.interior), points, reach).found
    isolated = ~np.isin(boundary.patch, boundary.patch[near_interior])
    allowed = np.where(isolated, np.minimum(allowed, sizes / 2), allowed)
    rows = np.flatnonzero(allowed < sizes)
    # The next nodes come closer together, and the spacing between these must fall too.
    return _Unresolved(boundary.patch[rows], points[rows], np.maximum(allowed, sizes / 8)[rows])
