"""High-order local fits, and where their leave-one-out errors let them be trusted."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.basis import Basis, ResolvedBasis
from .._core.kernels import Polyharmonic
from .._core.polynomials import exponents
from .._runtime.compiling import SMALL
from .._runtime.tracing import detached, namespace
from .._runtime.types import Indices, Mask, Points, Scalar, Values
from .._stencil.chunks import map_stencils
from .._stencil.neighbours import nearest, ranked_distance
from .._stencil.system import LocalSystem, square_norm
from .._stencil.trees import SearchTree
from .cover import Cover
from .fits import Fits, make_fits, place_fits, searched_fits
from .frame import sphere_centre
from .levels import Layer, most_centres, trend
from .methods import AbstractMethod, local_spacing
from .stability import FIRMER, WORST_CONDITION, cell_probes

# A high-order fit is trusted if its swing is below this share of a thin plate's error. In many
# dimensions its rival is a global fit, which is much better than a local thin plate.
_LEAD, _LEAD_OVER_GLOBAL = 0.25, 0.01
# Values that decide nothing, such as zeros, get the fits that magnify noise by less than this.
_MAGNIFICATION, _ROUNDING = 1000.0, 1e-13
# The nodes of a fit that are left out. Each error involves all the others.
_TESTED = 12
# How many steps between nodes those errors speak for: not quite 3, at which grids would tie.
_STEPS = 2.9


def _stride(size: int) -> int:
    return -(-size // _TESTED)


def _swing(
    system: LocalSystem, tested: Array, probes: Array, values: Array
) -> tuple[Array, Scalar]:
    """The white noise that would explain the leave-one-out errors; and its gain at the probes."""
    rows, weights, condition = system.influences(_stride(len(values)), system.unit(probes))
    squares = jnp.square(rows @ values) / jnp.square(rows).sum(axis=1, keepdims=True)
    gain = jnp.sqrt(jnp.square(weights).sum(axis=1).max(initial=0.0))
    noise = jnp.where(jnp.isfinite(condition), jnp.sqrt(tested @ squares / tested.sum()), jnp.inf)
    return noise, jnp.where(condition < WORST_CONDITION, gain, jnp.inf)


def _judge(fit: Fits, probes: Array, values: Array) -> tuple[Values, ...]:
    """The fit's noise and gain, and a thin plate's noise."""
    (size, dimension), padding = fit.nodes.T.shape, fit.padding
    # Polynomials that need every node leave none to spare.
    dropped = fit.dropped | (jnp.arange(len(fit.dropped)) >= size - padding.sum() - 1)
    system, values = dataclasses.replace(fit.system(), dropped=dropped), values - values[0]
    geometry = system.nodes, fit.centre, fit.radius, 1 / fit.radius
    linear = jnp.pad(dropped, (0, dimension), constant_values=True)[: 1 + dimension]
    degree = int(size > dimension + 1)
    plate = LocalSystem(
        Polyharmonic(2), degree, *geometry, 1.0 * padding, linear[: 1 + degree * dimension]
    )
    # Its copies would give the last node away.
    tested = 1.0 * ~((fit.stencils == fit.stencils[-1]) & padding.any())[:: _stride(size)]
    rival = _swing(plate, tested, probes[:0], values)[0]
    return *_swing(system, tested, probes, values), rival


def _filled(probes: np.ndarray, nodes: Points) -> Mask:
    """Whether each cell's probes are about as near to a node as that node's neighbours are.

    Leaving a node out tests a fit over that step alone, however far apart two curves of nodes lie.
    """
    tree, places = SearchTree(nodes), probes.reshape(-1, nodes.shape[1])
    near = nodes[nearest(tree, places, 1)[:, 0]]
    close = square_norm(places - near) < (_STEPS * ranked_distance(tree, near, 2)) ** 2
    return np.asarray(close.reshape(probes.shape[:2]).all(axis=1))


def _small_fits(nodes: Points, stencils: Indices, degree: int, usual: ResolvedBasis) -> Fits:
    """Fits that are padded to the usual size and degree, so that small sets share programs."""
    size, count, stride = usual.size, stencils.shape[1], _stride(usual.size)
    places = np.arange(size)
    if count < size:  # The places that are tested are filled first.
        places = np.r_[np.argsort(np.argsort(places[:-1] % stride, kind="stable")), size]
    fits = place_fits(nodes, stencils, usual.kernel, usual.degree, places.clip(max=count - 1))
    unused = exponents(usual.degree, nodes.shape[1]).sum(axis=1) > degree
    return dataclasses.replace(fits, dropped=fits.dropped | unused)


def smooth_layer(nodes: Points, values: Values, basis: Basis, method: AbstractMethod) -> Layer:
    """High-order fits, each trusted in the columns in which it beats a thin plate.

    The values have no gradient, and are at most 1 in size.
    """
    count, dimension = nodes.shape
    resolved = method.resolve(basis, dimension, count)
    stencils, cover = method.layout(nodes, resolved, local_spacing(nodes))
    assert isinstance(cover, Cover)
    if count <= SMALL and basis.shape == Basis().shape:
        fits = _small_fits(
            nodes, stencils, resolved.degree, method.resolve(basis, dimension, 2**30)
        )
        fits = searched_fits(fits, values.shape[1] if values.shape[1] <= 8 else 1)
    else:
        fits = make_fits(nodes, stencils, resolved)
    fits = dataclasses.replace(fits, epsilon=FIRMER * fits.epsilon)
    rest = (values - nodes @ trend(nodes, values))[fits.stencils]
    probes, size = cell_probes(cover, nodes), fits.stencils.shape[1]
    noise, gain, rival = map_stencils(_judge, detached(fits), probes, rest, size=size)
    xp = namespace(noise)

    # No error at the nodes shows what the dropped monomials would do away from them.
    degrees = exponents(fits.degree, dimension).sum(axis=1)
    lowest = np.where(fits.dropped & (degrees <= resolved.degree), degrees, np.inf).min(axis=1)
    if sphere_centre(nodes) is not None:
        lowest = np.where(lowest > 1, np.inf, lowest)
    complete = lowest > resolved.degree
    if (doubtful := ~complete & (lowest > 2)).any():
        complete[doubtful] = _filled(probes[doubtful], nodes)
    sound = xp.isfinite(gain) & complete

    lead = _LEAD_OVER_GLOBAL if dimension > 3 and count <= most_centres(dimension) else _LEAD
    gain = xp.where(sound, gain, 1.0)[:, None]
    better = xp.where(rival > _ROUNDING, noise * gain < lead * rival, gain < _MAGNIFICATION)
    return Layer(cover, fits, 1.0 * (sound[:, None] & better))
