"""Reading a solution anywhere: in the cell that holds a point, or by its nearest node's stencil."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.basis import Basis, for_order
from .._core.kernels import SplineBlend
from .._core.operators import (
    AbstractDifferential,
    AbstractOperator,
    Derivative,
    Identity,
    Laplacian,
    check_operator,
    combine,
    differential_key,
    differentials,
    plain,
)
from .._geometry.nodes.nodes import Nodes
from .._runtime.cache import ByIdentity, Cache, read_only
from .._runtime.compiling import Effort, compiled
from .._runtime.host import on_host
from .._runtime.tracing import is_traced, namespace, take
from .._runtime.types import Indices, Values
from .._stencil.chunks import map_stencils
from .._stencil.neighbours import nearest
from .._stencil.tail import Tuning
from .._stencil.trees import SearchTree
from .._stencil.weights import UndeterminedError, Weigher
from .collocation.space import Roles
from .galerkin.locate import Locator, basis_at, make_locator
from .space import Space, StrongSpace, WeakSpace, strong_space

# Coordinates are clipped to this, beyond which squared distances overflow.
_FAR = 1e150
# A concrete solution's values, and its reader for each differential that was asked for.
_READERS: ByIdentity[tuple[Values, dict[tuple, Callable[[Values], Values]]]] = ByIdentity()


@dataclasses.dataclass(frozen=True, eq=False)
class _Finder:
    """The stencil and ε of every node, fixed ones included, and which node serves a point."""

    tree: SearchTree
    nodes: Nodes
    stencils: Indices
    shapes: Values | Tuning

    @property
    def nbytes(self) -> int:
        return self.stencils.nbytes + 4 * self.tree.points.nbytes

    def __call__(self, query: np.ndarray) -> Int[np.ndarray, "..."]:
        """The nearest node to each point that is not across a slit from it."""
        points, nodes = query.reshape(-1, query.shape[-1]), self.tree.points
        found = nearest(self.tree, points, 1)[:, 0]
        if (visible := self.nodes.visible) is not None:
            hidden = np.flatnonzero(~np.asarray(visible(points, nodes[found])))
            for other in nearest(self.tree, points[hidden], min(8, len(nodes))).T[:0:-1]:
                if len(hidden):
                    seen = np.asarray(visible(points[hidden], nodes[other]))
                    found[hidden[seen]] = other[seen]
        return found.reshape(query.shape[:-1])


FINDERS: Cache[Any] = Cache(entries=16, nbytes=2**26)


def _finder(space: StrongSpace) -> _Finder:
    scaffold, rows = space.scaffold, space.rows
    centres, stencils, shapes = scaffold.free, rows.indices, rows.shapes(scaffold.first_ghost)
    # The degree was settled at the free nodes. If it is too high for the rest, those serve alone.
    with contextlib.suppress(UndeterminedError):
        more = scaffold.rows(rows.differentials, scaffold.roles.fixed, space.basis)
        order = np.argsort(centres := np.concatenate([centres, scaffold.roles.fixed]))
        centres, stencils = centres[order], np.concatenate([stencils, more.indices])[order]
        both = shapes, more.shapes(scaffold.first_ghost)
        shapes = jax.tree.map(lambda *x: namespace(x).concatenate(x)[order], *both)
    tree = SearchTree(scaffold.points[centres])
    return _Finder(tree, space.nodes, *read_only((stencils, shapes)))


def _within_reach(
    weigher: Weigher, stencil: Array, shape: Array | Tuning, at: Array
) -> Values | None:
    """One stencil's weights at a point, drawn in to its farthest node to keep polynomials tame."""
    reach = jnp.sum((stencil - stencil[0]) ** 2, axis=1).max()
    square = jnp.sum((at - stencil[0]) ** 2)
    drawn = stencil[0] + (at - stencil[0]) * jnp.sqrt(reach / jnp.maximum(square, reach))
    return weigher(stencil, shape, jnp.where(square > reach, drawn, at)).weights


def _remembered_finder(space: StrongSpace) -> _Finder:
    key = space.key, space.rows.differentials
    return _finder(space) if space.key is None else FINDERS.get(key, lambda: _finder(space))


def weights_at(
    space: StrongSpace,
    wanted: tuple[AbstractDifferential, ...],
    at: Float[Values, "rows dimension"],
) -> tuple[Int[Values, "rows size"], dict[AbstractDifferential, Float[Values, "rows size"]]]:
    """The stencil for each point, and each differential's weights there."""
    finder, basis = _remembered_finder(space), space.basis
    shape = jax.ShapeDtypeStruct(at.shape[:1], np.int32)
    centres = on_host(finder, shape, at, vmap_method="expand_dims")
    indices, shapes = take((finder.stencils, finder.shapes), centres)
    task = eqx.Partial(_within_reach, Weigher(basis.kernel, basis.degree, wanted))
    weights = map_stencils(task, take(space.scaffold.points, indices), shapes, at, size=basis.size)
    return indices, dict(zip(wanted, weights.swapaxes(0, 1), strict=True))


def _single_reader(
    space: StrongSpace, differential: AbstractDifferential, values: Values
) -> Callable[[np.ndarray], Values]:
    """Reads at one concrete point, with no padding and next to no Python."""
    finder, nodes = _remembered_finder(space), space.scaffold.points
    weigher = Weigher(space.basis.kernel, space.basis.degree, (differential,))
    weigh = compiled(_within_reach, weigher, effort=Effort.QUERY)

    def read(points: np.ndarray) -> Values:
        indices, shape = take((finder.stencils, finder.shapes), finder(points)[0])
        return values[..., indices] @ np.asarray(weigh(nodes[indices], shape, points[0])).T

    return read


def _stencil_reader(
    space: StrongSpace, operator: AbstractOperator, values: Values
) -> Callable[[Values], Values]:
    first, *others = operator.terms()
    short = not (others or first.factors or is_traced(space, values))
    single = functools.cache(lambda: _single_reader(space, first.differential, values))

    def read(points: Values) -> Values:
        if short and isinstance(points, np.ndarray) and len(points) == 1:
            return single()(points.clip(-_FAR, _FAR))
        indices, weights = weights_at(space, differentials(operator), points.clip(-_FAR, _FAR))
        return (combine(operator, weights, points) * values[..., indices]).sum(axis=-1)

    return read


def _without_cells(space: Space, order: int) -> StrongSpace:
    """Stencils on the nodes alone, for derivatives of this order."""
    none, basis = np.zeros(0, np.int64), for_order(space.basis, order)
    if isinstance(space, WeakSpace):
        # The default kernel may be a blend, unless the derivative is beyond its smoothness.
        is_default = space.requested.kernel is None and order <= SplineBlend().smoothness
        basis = Basis(kernel=None if is_default else basis.kernel, shape=basis.shape)
    roles = Roles(none, none, np.zeros((0, space.nodes.dimension)), none > 0)
    return strong_space(space.nodes, roles, basis, ())


def locator_of(space: WeakSpace) -> Locator:
    elements = space.scaffold.elements
    return FINDERS.get(space.key or elements, lambda: make_locator(elements))


def _reader(
    space: Space, operator: AbstractOperator, values: Float[Values, "*batch columns"]
) -> Callable[[Values], Values]:
    """The function from points to a plain operator applied to the solution there.

    The weak form's polynomials give values and gradients. Their gradients jump between cells, so
    higher derivatives come from stencils.
    """
    if operator.order > (1 if isinstance(space, WeakSpace) else space.basis.kernel.smoothness):
        return _reader(_without_cells(space, operator.order), operator, values)

    if not isinstance(space, WeakSpace):
        assert isinstance(space, StrongSpace)
        return _stencil_reader(space, operator, values)
    locator, prolongation = locator_of(space), space.prolongation
    wanted: list[AbstractDifferential] = [
        Identity(),
        *map(Derivative, range(space.nodes.dimension)),
    ]

    def by_cells(points: Values) -> Values:
        basis = basis_at(locator, points.clip(-(_FAR**0.5), _FAR**0.5))
        parts = dict(zip(wanted, [basis.values, *basis.gradients.swapaxes(0, 1)], strict=True))
        weights = combine(operator, parts, points)
        return (weights * prolongation.apply(values, basis.connectivity)).sum(axis=-1)

    return by_cells


def kept_reader(
    owner: object,
    space: Space,
    make_values: Callable[[], Values],
    operator: AbstractOperator,
    points: Values,
) -> tuple[Values, Callable[[Values], Values]]:
    """A solution's values and their reader, which stay ready for as long as their owner lives."""
    simple = isinstance(operator, Identity | Derivative | Laplacian) and not is_traced(points)
    key, kept = differential_key(operator) if simple else (), _READERS.get(owner)
    if kept is not None and key in kept[1]:
        return kept[0], kept[1][key]
    check_operator(operator, dimension := space.nodes.dimension, for_order(space.basis).kernel)
    values = kept[0] if kept else make_values()
    values = namespace(values, space, operator, points).asarray(values)
    read = _reader(space, plain(operator, dimension), values)
    if simple and isinstance(values, np.ndarray):
        (kept or _READERS.keep(owner, (values, {})))[1][key] = read
    return values, read
