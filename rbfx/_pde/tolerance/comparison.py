"""How far a solution is from that of a richer space, and in which cells it lacks nodes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.tracing import known
from ..._runtime.types import Values
from ..equations import SteadySystem
from ..galerkin.richer import entries_in, transferred
from ..galerkin.space import GalerkinSpace
from ..solvers.newton import judged_scales

Vectors = Float[np.ndarray, "vectors entries"]
Scales = Float[np.ndarray, " components"]

SAFETY = 1.5
"""The error over the difference. At a singular corner the richer space keeps a part of it."""


class Comparison(NamedTuple):
    """Relative sizes in each cell of the nodes' own mesh.

    Attributes:
        errors: The estimate.
        indicators: η.
        power: The errors vary like this power of η.
    """

    space: GalerkinSpace
    errors: Float[np.ndarray, " cells"]
    indicators: Float[np.ndarray, " cells"]
    power: float = 1.0


def differences(
    space: GalerkinSpace,
    entries: Float[np.ndarray, " entries"],
    richer: GalerkinSpace,
    better: Float[np.ndarray, " _"],
) -> Float[np.ndarray, "components lagrange"]:
    """|u⁺ − u| at the Lagrange points of the richer space."""
    own = transferred(space.prolongation.fields(entries), space.elements, richer.elements)
    return np.abs(richer.prolongation.fields(better) - own)


def largest_in_cells(
    space: GalerkinSpace, vectors: Vectors, richer: GalerkinSpace, better: Vectors, scales: Scales
) -> Float[np.ndarray, " cells"]:
    """The largest relative difference of any of these pairs, in any component."""
    largest = np.zeros(len(richer.elements.points))
    for own, other in zip(vectors, better, strict=True):
        relative = differences(space, own, richer, other) / scales[:, None]
        largest = np.maximum(largest, relative.max(axis=0))
    in_cells = largest[richer.elements.connectivity].max(axis=1)
    if space.adaptation is None:
        return in_cells
    in_coarse_cells = np.zeros(len(space.adaptation.coarse.cells))
    np.maximum.at(in_coarse_cells, space.adaptation.origins, in_cells)
    return in_coarse_cells


def indicators_of(
    space: GalerkinSpace, richer: GalerkinSpace, better: Vectors, scales: Scales
) -> Float[np.ndarray, " cells"]:
    """The largest η of any of these solutions in the richer space."""
    interpolants = np.array([entries_in(space, richer, vector) for vector in better])
    return largest_in_cells(space, interpolants, richer, better, scales)


def scales_of(
    system: SteadySystem, mass: Values, entries: Float[Values, " entries"], vectors: Vectors
) -> Scales:
    """What errors are relative to, from the Jacobian at `entries` and the sizes of `vectors`."""
    equations = system.equations
    sizes = np.abs(vectors).reshape(-1, equations.components).max(axis=0)
    norms = None
    if equations.components > 1:
        norms = np.asarray(
            equations.tangent(entries, system.boundary.natural).matrix().block_norms()
        )
    return np.asarray(judged_scales(known(mass, 1.0), norms, sizes))
