"""Local fits of high order, which count where their leave-one-out errors show smooth values.

A fit has the inverse multiquadric with the learned ε, and polynomials. Its leave-one-out errors are
read as white noise, which its cardinal functions magnify within its cell. It has the blending
weight 1 if that product is well below the noise that a thin plate finds on the same nodes.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.basis import Basis, ResolvedBasis
from .._core.kernels import Polyharmonic
from .._core.polynomials import exponents
from .._runtime.tracing import detached, namespace
from .._runtime.types import Indices, Mask, Points, Values
from .._shape.learned import shipped_epsilons
from .._stencil.chunks import map_stencils
from .._stencil.neighbours import nearest, ranked_distance
from .._stencil.system import LocalSystem, square_norm
from .._stencil.trees import SearchTree
from .cover import Cover
from .fits import Fits, make_fits, place_fits
from .frame import fit_plane, sphere_centre
from .layers import Layer
from .methods import PartitionOfUnity, local_spacing
from .stability import FIRMER, WORST_CONDITION, cell_probes

MOST_DIMENSIONS = 3
"""Above this, a patch has too few nodes along each axis, and kriging has the higher order."""
# A fit counts if its magnified noise is below this share of a thin plate's noise.
_LEAD = 0.25
# Values that decide nothing, such as zeros, get the fits that magnify noise by less than this.
_LARGEST_GAIN = 1000.0
_ROUNDING = 1e-13
# The nodes of a fit that are left out. Each error involves all the others.
_TESTED = 12
# How many steps between nodes those errors speak for: not quite 3, at which grids would tie.
_STEPS = 2.9


class _Trial(NamedTuple):
    """The white noise that would explain a fit's leave-one-out errors, and its gain in the cell."""

    noise: Float[Values, "*patches columns"]
    gain: Float[Values, "*patches"]


def _stride(size: int) -> int:
    return -(-size // _TESTED)


def _trial(system: LocalSystem, tested: Array, probes: Array, values: Array) -> _Trial:
    rows, weights, condition = system.influences(_stride(len(values)), system.unit(probes))
    squares = jnp.square(rows @ values) / jnp.square(rows).sum(axis=1, keepdims=True)
    noise = jnp.sqrt(tested @ squares / tested.sum())
    gain = jnp.sqrt(jnp.square(weights).sum(axis=1).max(initial=0.0))
    return _Trial(
        noise=jnp.where(jnp.isfinite(condition), noise, jnp.inf),
        gain=jnp.where(condition < WORST_CONDITION, gain, jnp.inf),
    )


def _trials(fit: Fits, probes: Array, values: Array) -> tuple[_Trial, _Trial]:
    """Of one fit, and of a thin plate on its nodes."""
    dimension = len(fit.centre)
    padding = fit.padding
    # Polynomials that need every node leave none to spare.
    dropped = fit.dropped | (jnp.arange(len(fit.dropped)) >= fit.size - padding.sum() - 1)
    system = dataclasses.replace(fit.functions(), smoothing=1.0 * padding, dropped=dropped)
    degree = int(fit.size > dimension + 1)
    plate = dataclasses.replace(
        system,
        kernel=Polyharmonic(2),
        degree=degree,
        epsilon=1 / fit.radius,
        dropped=jnp.pad(dropped, (0, dimension), constant_values=True)[: 1 + degree * dimension],
    )
    # Its copies would give the last node away.
    tested = 1.0 * ~((fit.stencils == fit.stencils[-1]) & padding.any())[:: _stride(fit.size)]
    values = values - values[0]
    return _trial(system, tested, probes, values), _trial(plate, tested, probes[:0], values)


def _is_filled(probes: Float[np.ndarray, "patches probes dimension"], nodes: Points) -> Mask:
    """Whether each cell's probes are about as near to a node as that node's neighbours are.

    Leaving a node out tests a fit over that step alone, however far apart two curves of nodes lie.
    """
    tree = SearchTree(nodes)
    places = probes.reshape(-1, nodes.shape[1])
    near = nodes[nearest(tree, places, 1)[:, 0]]
    is_close = square_norm(places - near) < (_STEPS * ranked_distance(tree, near, 2)) ** 2
    return np.asarray(is_close.reshape(probes.shape[:2]).all(axis=1))


def _is_determined(
    fits: Fits, degree: int, probes: Float[np.ndarray, "patches probes dimension"], nodes: Points
) -> Mask:
    """No error at the nodes shows what dropped monomials would do away from them."""
    degrees = exponents(fits.degree, nodes.shape[1]).sum(axis=1)
    lowest = np.where(fits.dropped & (degrees <= degree), degrees, np.inf).min(axis=1)
    if sphere_centre(nodes) is not None:
        lowest = np.where(lowest > 1, np.inf, lowest)
    is_determined = lowest > degree
    is_doubtful = ~is_determined & (lowest > 2)
    if is_doubtful.any():
        is_determined[is_doubtful] = _is_filled(probes[is_doubtful], nodes)
    return is_determined


def _padded_fit(nodes: Points, stencils: Indices, degree: int, usual: ResolvedBasis) -> Fits:
    """For fewer nodes than the usual stencil: padded, so that small sets share their programs."""
    count, dimension = nodes.shape
    # The places that are tested are filled first.
    ranks = np.argsort(np.arange(usual.size - 1) % _stride(usual.size), kind="stable")
    places = np.append(np.argsort(ranks), usual.size).clip(max=count - 1)
    fits = place_fits(nodes, stencils, usual.degree, places)
    return dataclasses.replace(
        fits,
        shared_kernel=usual.kernel,
        dropped=fits.dropped | (exponents(usual.degree, dimension).sum(axis=1) > degree),
        epsilon=shipped_epsilons(nodes[stencils], usual.kernel, degree) / fits.radius,
    )


def _learned_fits(nodes: Points, stencils: Indices, basis: ResolvedBasis) -> Fits:
    """With the network's ε. It needs no guard, since the trials see each fit's condition."""
    fits = place_fits(nodes, stencils, basis.degree)
    scaled = shipped_epsilons(np.asarray(fits.nodes).mT, basis.kernel, basis.degree)
    return dataclasses.replace(fits, shared_kernel=basis.kernel, epsilon=scaled / fits.radius)


def high_order_layer(nodes: Points, values: Values, basis: Basis) -> Layer:
    """With a blending weight for each column. The values have no gradient, and are at most 1."""
    count, dimension = nodes.shape
    method = PartitionOfUnity()
    resolved = method.resolve(basis, dimension, count)
    usual = method.resolve(basis, dimension, 2**30)
    stencils, cover = method.layout(nodes, resolved, local_spacing(nodes))
    assert isinstance(cover, Cover)
    if basis.shape != Basis().shape:
        fits = make_fits(nodes, stencils, resolved)
    elif count < usual.size:
        fits = _padded_fit(nodes, stencils, resolved.degree, usual)
    else:
        fits = _learned_fits(nodes, stencils, resolved)
    fits = dataclasses.replace(fits, epsilon=FIRMER * fits.epsilon)

    probes = cell_probes(cover, nodes)
    rest = (values - fit_plane(nodes, values)(nodes))[fits.stencils]
    own, plate = map_stencils(_trials, detached(fits), probes, rest, size=fits.size)
    xp = namespace(own)
    is_sound = xp.isfinite(own.gain) & _is_determined(fits, resolved.degree, probes, nodes)
    gain = xp.where(is_sound, own.gain, 1.0)[:, None]
    is_better = own.noise * gain < _LEAD * plate.noise
    is_better = xp.where(plate.noise > _ROUNDING, is_better, gain < _LARGEST_GAIN)
    return Layer(cover, fits, 1.0 * (is_sound[:, None] & is_better))
