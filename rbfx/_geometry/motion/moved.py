"""`Nodes.moved`: nodes that know where they came from, and by what map."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._runtime.checks import Data, check_known, require_concrete, require_jax
from ..._runtime.compiling import compiled, effort_for
from ..._runtime.host import verified
from ..._runtime.recording import Recording
from ..._runtime.tracing import is_traced, known
from ..._runtime.types import Points, Values
from ..._runtime.user_functions import NOT_JAX, at_points
from ..domains.domain import AbstractDomain
from ..domains.patches import Patch, lengths_and_directions
from ..matrices import cofactors, determinants
from ..mesh.mesh import Mesh
from ..nodes.found import find_mesh, found_once
from ..nodes.nodes import Motion, Nodes
from ..vectors import format_point
from .controls import Controls, make_controls, nameless
from .splines import Spline

# Over the domain's size: the step of the differences that give the Jacobian, and how far a control
# may end from one of its patches.
_STEP = 1e-7
_ASTRAY = 1e-6
REMAKE = "Take a smaller step, or make new nodes for the new shape."


class PointMap(eqx.Module):
    """A user's function from a point to its new position."""

    function: Recording

    def __init__(self, function: Callable[..., Data], point: Float[np.ndarray, " _"]) -> None:
        def position(x: Array) -> Array:
            moved = jnp.asarray(function(x), float)
            if moved.size != x.size:
                raise ValueError(
                    f"A motion returns the shape {moved.shape} for a point of shape {x.shape}. "
                    "Return the point's new position."
                )
            return moved.reshape(x.shape)

        try:
            self.function = Recording(position, point)
        except NOT_JAX as error:
            raise ValueError(
                "JAX must trace a motion. Write it with jax.numpy in place of numpy or math, and "
                "jnp.where in place of if."
            ) from error

    def displacements(self, points: Values) -> Float[Values, "points dimension"]:
        return at_points(self.function, "motion", points, None) - points


Deformation: TypeAlias = Spline | PointMap


def _moved_mesh(reference: Nodes, deformation: Deformation) -> Mesh:
    mesh = _mesh_of(reference)
    both = np.vstack([mesh.points, mesh.middles])
    points, middles = np.split(both + deformation.displacements(both), [len(mesh.points)])
    return mesh._replace(points=points, middles=middles)


class MovedNodes(Nodes):
    """The `reference` nodes under a deformation. Their points and normals may be traced."""

    reference: Nodes
    deformation: Deformation

    def __init__(
        self,
        reference: Nodes,
        deformation: Deformation,
        points: Values,
        normals: dict[str, Values | None],
    ) -> None:
        self.reference = reference
        self.deformation = deformation
        self.points = points  # pyright: ignore[reportAttributeAccessIssue]
        self.boundaries = {
            name: jax.tree.unflatten(
                jax.tree.structure(old), [old.indices] + [normals[name]] * (old.normals is not None)
            )
            for name, old in reference.boundaries.items()
        }
        self.cells = reference.cells
        self.regions = reference.regions
        self.visible = None
        self.contains = None
        self.period = None
        self.shapes = None
        is_concrete = not is_traced(deformation)
        self.background = partial(_moved_mesh, reference, deformation) if is_concrete else None

    @property
    def normals(self) -> dict[str, Values | None]:
        return {name: boundary.normals for name, boundary in self.boundaries.items()}


def _mesh_of(nodes: Nodes) -> Mesh:
    mesh, failure = find_mesh(nodes)
    if mesh is None:
        raise ValueError(f"`moved` needs cells between the nodes. {failure}")
    return mesh


class _ControlsFor(NamedTuple):
    """A function of the nodes that equals any other with these names, for their cache."""

    driven: tuple[str, ...]

    def __call__(self, nodes: Nodes) -> Controls:
        return make_controls(nodes, _mesh_of(nodes), self.driven)


def _replaced(nodes: Nodes, patches: Patch, domain: AbstractDomain, name: str | None) -> Patch:
    """The patches, with the domain's in place of those of this name, or of all."""
    if nodes.shapes is None or not (nodes.shapes.domain.has_patches and domain.has_patches):
        raise ValueError(
            "Only nodes that were made from shapes can follow other numbers. Give a function of "
            "one point, or a dict of them by boundary."
        )
    old = nodes.shapes.domain.all_patches()
    new = domain.all_patches()
    rows, own = (np.flatnonzero((each.name == name) | (name is None)) for each in (old, new))
    is_alike = old.origin[rows].shape == new.origin[own].shape and np.array_equal(
        old.name[rows], new.name[own]
    )
    radii = known(new.radius, np.nan)[own]
    if not is_alike or ((old.radius[rows] > 0) != (radii > 0))[~np.isnan(radii)].any():
        raise ValueError(
            f"The domain has the boundaries {list(map(str, new.name))}, and that of the nodes has "
            f"{list(map(str, old.name))}. Combine the same shapes in the same order, with other "
            "numbers."
        )
    source = np.arange(len(old.name))
    source[rows] = len(old.name) + own
    return Patch.join([patches, nameless(new)]).take(source)


def _check_on_patches(_: object, misses: np.ndarray, controls: Points) -> None:
    worst = np.abs(misses).max(axis=1)
    if not worst.max() < _ASTRAY * np.ptp(controls, axis=0).max():
        place = format_point(controls[worst.argmax()].round(6))
        raise ValueError(
            f"The motion changes how the boundary's parts meet, near {place}. {REMAKE}"
        )


def _spread(controls: Controls, patches: Patch, driven: Values) -> tuple[Spline, Values]:
    positions = controls.positions(patches, driven)
    misses = controls.misses(patches, positions) * (controls.driver[:, None] < 0)
    return controls.spread(positions), misses


def _from_boundaries(nodes: Nodes, motions: Mapping[Any, object]) -> tuple[Spline, Callable]:
    """The spline, and what checks a result of it. The name None stands for all boundaries."""
    functions = {name: own for name, own in motions.items() if not isinstance(own, AbstractDomain)}
    names = tuple(sorted(functions))
    controls = found_once(_ControlsFor(names), nodes)
    patches = controls.patches
    for name in sorted(motions.keys() - functions.keys()):
        patches = _replaced(nodes, patches, motions[name], name)  # pyright: ignore
    driven = controls.points
    for number, name in enumerate(names):
        is_own = controls.driver == number
        steps = _as_map(functions[name], nodes).displacements(controls.points[is_own])
        driven = driven + is_own[:, None] * steps[np.cumsum(is_own) - 1]
    arguments = controls, patches, driven
    if is_traced(arguments):
        spline, misses = compiled(_spread, *arguments, effort=effort_for(controls.points))()
    else:
        spline, misses = _spread(*arguments)
    return spline, lambda value: verified(value, _check_on_patches, misses, controls.points)


def _as_map(motion: object, nodes: Nodes) -> PointMap:
    if not callable(motion):
        raise ValueError(
            f"A motion is a {type(motion).__name__}. Give the domain with other numbers, a "
            "function from a point to its new position, or a dict of those by boundary."
        )
    return PointMap(motion, nodes.points[0])  # pyright: ignore[reportArgumentType]


def check_unfolded(_: object, ratios: Float[np.ndarray, "cells _"], places: Points) -> None:
    """Raise where a ratio is not positive. Each has the sign of a new volume over the old."""
    worst = np.nan_to_num(ratios, nan=-np.inf).min(axis=1)
    if worst.min() <= 0:
        raise ValueError(
            f"The motion folds cells near {format_point(places[worst.argmin()].round(6))}: it goes "
            f"too far there, or changes the topology, as a hole does that reaches an edge. {REMAKE}"
        )


def _check_materials(_: object, domain: AbstractDomain, centres: Points, old: np.ndarray) -> None:
    is_wrong = domain.materials(centres) != old
    if is_wrong.any():
        raise ValueError(
            f"The domain has a new part or a new hole near "
            f"{format_point(centres[is_wrong.argmax()].round(6))}. Make new nodes for it."
        )


def _turned_normals(nodes: Nodes, jacobians: Values) -> dict[str, Values | None]:
    """Nanson's formula."""
    turned: dict[str, Values | None] = dict.fromkeys(nodes.boundaries)
    for name, own in nodes.boundaries.items():
        if own.normals is not None:
            normals = (own.normals[:, :, None] * cofactors(jacobians[own.indices])).sum(axis=1)
            turned[name] = lengths_and_directions(normals)[1]
    return turned


def _applied(deformation: Deformation, points: Points) -> tuple[Values, Values]:
    """The moved points, and the map's Jacobian at each."""
    dimension = points.shape[1]
    step = _STEP * np.ptp(points, axis=0).max()
    probes = points[:, None] + step * np.eye(1 + dimension, dimension, k=-1)
    found = deformation.displacements(probes.reshape(-1, dimension)).reshape(probes.shape)
    jacobians = np.eye(dimension) + (found[:, 1:] - found[:, :1]) / step
    ratios = determinants(jacobians)[:, None]
    return verified(points + found[:, 0], check_unfolded, ratios, points), jacobians


def move(nodes: Nodes, motion: Motion) -> MovedNodes:
    require_jax()
    if isinstance(nodes, MovedNodes):
        if not isinstance(motion, AbstractDomain):
            raise ValueError("These nodes are moved already. Give the whole motion to the first.")
        nodes = nodes.reference
    require_concrete(nodes, "The nodes are traced. Close over them, and trace only the motion.")
    if nodes.period is not None:
        raise ValueError("The nodes of a periodic box cannot be moved. Make new ones.")
    mesh = _mesh_of(nodes)
    for name in motion if isinstance(motion, Mapping) else ():
        check_known(name, list(nodes.boundaries), "boundary")
    if isinstance(motion, AbstractDomain | Mapping):
        by_name = motion if isinstance(motion, Mapping) else {None: motion}
        deformation, checked = _from_boundaries(nodes, by_name)
        vertices, jacobians = _applied(deformation, mesh.points)
        vertices = checked(vertices)
    else:
        deformation = _as_map(motion, nodes)
        vertices, jacobians = _applied(deformation, mesh.points)
    if isinstance(motion, AbstractDomain):
        assert nodes.shapes is not None
        inner = mesh.cells[~np.isin(mesh.cells, mesh.arcs).any(axis=1)]
        old = nodes.shapes.domain.materials(mesh.points[inner].mean(axis=1))
        vertices = verified(vertices, _check_materials, motion, vertices[inner].mean(axis=1), old)
    normals = _turned_normals(nodes, jacobians)
    return MovedNodes(nodes, deformation, vertices[: len(nodes.points)], normals)
