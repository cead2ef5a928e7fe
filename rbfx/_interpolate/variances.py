"""What the patches' own systems say at queries, blended as their fits are.

That is the kriging variance σ², the weight λᵢ(x) of each node in the fit, and a smooth variance

    (σ²(x) + nugget) · Σᵢ wᵢ zᵢ² / Σᵢ wᵢ,        wᵢ = (1 + ‖x − xᵢ‖² / ρ²)^(−d/2 − 2),

for a new reading, where zᵢ is node i's standardised leave-one-out error. That one serves the
mean under a transform. `std` has its own scale, in `uncertainty`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy.sparse import csc_array

from .._core.operators import Identity
from .._runtime.compiling import SMALL, small_input
from .._runtime.native import MAX_NATIVE_SIZE
from .._runtime.tracing import concatenated, detached, is_traced, namespace, take
from .._runtime.types import Number, Values
from .._stencil.chunks import map_stencils
from .._stencil.system import square_norm
from .fits import Fits
from .layers import Layer
from .runs import line_up

# ρ, in spacings of the nodes. About ten of them then count.
_REACH = 1.5
# The numbers that the queries of one block may give.
_BLOCK_ENTRIES = 2**22


class Visits(NamedTuple):
    """Runs of queries that share a patch, with the patch's share in each. Padding has none."""

    patches: Int[Values, " runs"]
    queries: Int[Values, "runs length"]
    shares: Float[Values, "runs length"]

    def blended(self, found: Float[Values, "runs length ..."], count: int) -> Values:
        found = found.reshape(self.shares.size, -1)
        shares = self.shares.ravel()
        if is_traced(self, found):
            return jax.ops.segment_sum(shares[:, None] * found, self.queries.ravel(), count)
        columns = np.arange(len(shares) + 1)
        return csc_array((shares, self.queries.ravel(), columns), (count, len(shares))) @ found


def _run_length(layer: Layer, queries: int) -> int:
    """Long enough to be worth a factorisation of the patch's system."""
    if layer.fits.rows <= MAX_NATIVE_SIZE:
        return 32
    is_sparse = queries <= 64 * len(layer.blending)
    return 64 if is_sparse else 2 * layer.fits.size


def make_visits(layer: Layer, placed: Values) -> Visits:
    located = layer.located(placed)
    count = len(layer.blending)
    if not is_traced(located, layer.locator):
        located = np.asarray(located)
        queries, is_real, patches = line_up(
            *layer.locator.find(located), _run_length(layer, len(placed))
        )
    elif count == 1 or layer.fits.size > 2 * MAX_NATIVE_SIZE:  # Every query goes to every patch.
        patches = np.arange(count)
        queries = np.tile(np.arange(len(placed)), (count, 1))
        is_real = np.ones(queries.shape, bool)
    else:
        slots = detached(layer.locator).find_traced(detached(jnp.asarray(located)))
        patches = jnp.where(slots < 0, slots[:, :1], slots).ravel()
        queries = np.repeat(np.arange(len(placed)), slots.shape[1])[:, None]
        is_real = slots.reshape(-1, 1) >= 0
    weights = is_real * layer.locator.weight(take(located, queries), patches[:, None])
    totals = Visits(patches, queries, weights).blended(np.ones(weights.shape), len(placed))
    return Visits(patches, queries, weights / take(totals[:, 0], queries))


def _visited(
    function: Callable[..., PyTree], layer: Layer, smoothing: Values, visits: Visits, *rows: PyTree
) -> PyTree:
    """`function(fit, smoothing, *rows)` for each run."""
    fits = take(layer.fits, visits.patches)
    return map_stencils(function, fits, take(smoothing, fits.stencils), *rows, size=fits.rows)


def in_blocks(function: Callable[..., PyTree], width: int, *rows: PyTree) -> PyTree:
    """A function of rows that each take `width` numbers, in bounded memory."""
    count = len(jax.tree.leaves(rows)[0])
    size = max(_BLOCK_ENTRIES // max(width, 64), 64)
    with small_input(count <= SMALL):
        blocks = [slice(start, start + size) for start in range(0, count, size)]
        return concatenated([function(*take(rows, block)) for block in blocks])


class Kriged(NamedTuple):
    """The variance at a point; the fit there; and the fit where that point is placed."""

    variance: Float[Values, "*queries 1"]
    beyond: Float[Values, "*queries columns"]
    within: Float[Values, "*queries columns"]


def _kriged(fit: Fits, smoothing: Array, coefficients: Array, x: Array, placed: Array) -> Kriged:
    fitted = jax.vmap(lambda x: fit.predicted(coefficients, x))
    return Kriged(fit.variances(smoothing, x)[:, None], fitted(x), fitted(placed))


def kriged(layer: Layer, smoothing: Values, x: Values, placed: Values) -> Kriged:
    """At points x in the frame, by the patches of the points where they are placed."""
    visits = make_visits(layer, placed)
    points = take((layer.stretched(x), layer.stretched(placed)), visits.queries)
    coefficients = take(layer.coefficients, visits.patches)
    found = _visited(_kriged, layer, smoothing, visits, coefficients, *points)
    found = Kriged(*(visits.blended(part, len(x)) for part in found))
    if layer.plane is None:
        return found
    return Kriged(found.variance, found.beyond + layer.plane(x), found.within + layer.plane(placed))


def nearness(squares: Values, dimension: int) -> Values:
    """w, at these squared distances in spacings."""
    return (1 / namespace(squares).sqrt(1 + squares / _REACH**2)) ** (dimension + 4)


def _of_reading(
    fit: Fits, smoothing: Array, values: Array, nugget: Array, x: Array
) -> Float[Array, "length columns"]:
    errors, variances = fit.leave_one_out(smoothing, values)
    squares = jnp.where(fit.padding[:, None], 0.0, errors**2 / abs(variances)[:, None])
    functions = fit.functions()
    offsets = functions.unit(fit.seen(x))[:, None] - functions.nodes
    distances = (fit.radius * fit.epsilon) ** 2 * square_norm(offsets)
    weights = ~fit.padding * nearness(distances, x.shape[1])
    scale = weights @ squares / weights.sum(axis=1, keepdims=True)
    return (fit.variances(smoothing, x)[:, None] + nugget) * scale


def reading_variances(
    layer: Layer, smoothing: Values, values: Values, nugget: Number, placed: Values
) -> Float[Values, "queries columns"]:
    """For a kriging layer with these values at its nodes."""

    def at(placed: Values) -> Values:
        visits = make_visits(layer, placed)
        own = take(values, take(layer.fits.stencils, visits.patches))
        x = take(layer.stretched(placed), visits.queries)
        found = _visited(_of_reading, layer, smoothing, visits, own, nugget * np.ones(len(x)), x)
        return visits.blended(found, len(placed))

    return in_blocks(at, 4 * values.shape[1], placed)


class Cardinals(NamedTuple):
    """Entries of the matrix λᵢ(x). Those in one place add up."""

    queries: Int[Values, " entries"]
    nodes: Int[Values, " entries"]
    weights: Float[Values, " entries"]


def _cardinals(fit: Fits, smoothing: Array, x: Array) -> Float[Array, "length size"]:
    system = fit.system(smoothing)
    return system.weights([(Identity(), system.unit(fit.seen(x)))])[0]


def cardinals(layer: Layer, smoothing: Values, x: Values, placed: Values) -> Cardinals:
    """For a layer with no plane."""
    visits = make_visits(layer, placed)
    found = _visited(_cardinals, layer, smoothing, visits, take(layer.stretched(x), visits.queries))
    zeros = np.zeros(found.shape, np.int32)
    return Cardinals(
        queries=(zeros + visits.queries[..., None]).ravel(),
        nodes=(zeros + take(layer.fits.stencils, visits.patches)[:, None]).ravel(),
        weights=(visits.shares[..., None] * found).ravel(),
    )
