"""The second-order part of a system, Cᵢₐⱼᵦ = ∂Fᵢₐ/∂(∂ᵦuⱼ), and what it asks of the elements.

It is read where u and ∇u are 0. Its *symbol* along a direction ξ is the matrix Cᵢₐⱼᵦ ξₐ ξᵦ. In a
solid, λ = C₀₀₁₁ resists a change of volume, and μ = C₀₁₀₁ a shear.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.equation import by_region, source_and_flux
from ..._core.operators import AbstractOperator
from ..._geometry.mesh.mesh import Mesh
from ..._runtime.checks import as_array
from ..._runtime.compiling import compiled, effort_for, padded_size
from ..._runtime.recording import Recording
from ..._runtime.tracing import namespace
from ..._runtime.types import Rows, Values
from ..._runtime.user_functions import record

# A symbol whose singular values are this far apart is singular.
_ROUNDING = 1e-12
# No multiple of another, so that no ordinary symbol is singular along it by chance.
_DIRECTION = np.array([0.8, 0.53, 0.29])


class Moduli(NamedTuple):
    """λ and μ, as geometric means of two entries, so that the units of the fields cancel."""

    lame: Float[Values, " cells"]
    shear: Float[Values, " cells"]


class PrincipalPart(NamedTuple):
    """C as a function of a point, and of whether each named region holds it."""

    function: Recording
    regions: tuple[str, ...]

    def at(
        self, mesh: Mesh, cells: Rows
    ) -> Float[Values, "cells components dimension components dimension"]:
        """C at the centroids of these cells."""
        padded = np.resize(cells, padded_size(len(cells)))
        centroids = mesh.points[mesh.cells[padded]].mean(axis=1)
        inside = {name: np.isin(padded, mesh.regions.get(name, [])) for name in self.regions}
        tensors = compiled(_at_points, self.function, effort=effort_for(centroids))(
            centroids, inside
        )
        return namespace(tensors).asarray(tensors)[: len(cells)]

    def stand_in(self, factor: float = 1.0) -> "PrincipalPart":
        """The same with concrete arrays. Those that `jit` traces are multiples of the factor."""
        return self._replace(function=self.function.with_stand_ins(factor))


def _at_points(
    function: Recording,
    points: Float[Array, "points _"],
    inside: Mapping[str, Bool[Array, " points"]],
) -> Float[Array, "points ..."]:
    return jax.vmap(function)(points, inside)


def principal_part(
    operator: AbstractOperator, components: int, dimension: int, timed: bool
) -> PrincipalPart:
    regions = sorted({name for _, by_name in by_region(operator) for name in by_name} - {"*"})

    def tensor(x: Array, inside: Mapping[str, Array]) -> Array:
        t = jnp.zeros(()) if timed else None

        def flux(gradient: Array) -> Array:
            both = source_and_flux(operator, t, x, jnp.zeros(components), gradient, inside)
            return jnp.asarray(as_array(both.flux, "operator"))

        slopes = jax.jacfwd(flux)(jnp.zeros((components, dimension)))
        return jnp.where(jnp.isfinite(slopes), slopes, 0.0)

    function = record(tensor, np.zeros(dimension), dict.fromkeys(regions, np.False_))
    return PrincipalPart(function, tuple(regions))


def moduli(tensors: Float[Values, "cells components dimension components dimension"]) -> Moduli:
    """Those of the first d components."""
    xp = namespace(tensors)

    def geometric_mean(one: Values, other: Values) -> Values:
        is_real = one * other > 0
        return xp.where(is_real, xp.sqrt(xp.where(is_real, one * other, 1.0)), 0.0)

    return Moduli(
        lame=geometric_mean(tensors[:, 0, 0, 1, 1], tensors[:, 1, 1, 0, 0]),
        shear=geometric_mean(tensors[:, 0, 1, 0, 1], tensors[:, 1, 0, 1, 0]),
    )


def _rank(matrix: Float[np.ndarray, "size size"], diagonal: Float[np.ndarray, " size"]) -> int:
    """The rank in any units: eigenvalues ignore those of the fields, and `diagonal` the rest."""
    sizes = np.abs(np.linalg.eigvals(matrix / diagonal[:, None]))
    return int(np.sum(sizes > _ROUNDING * sizes.max(initial=0.0)))


def check_elliptic(tensor: Float[np.ndarray, "components dimension components dimension"]) -> None:
    """Raise if the symbol has a null vector that turns with ξ, as that of curl curl has.

    The operator then ignores a whole family of fields, such as all gradients. Continuous elements
    hold only some of those, and the rest turn up as spurious modes.
    """
    over_axes = np.einsum("iaja->ij", tensor)
    diffuses = np.flatnonzero(over_axes.diagonal())
    if len(diffuses) == 0:
        return
    direction = _DIRECTION[: tensor.shape[1]]
    symbol = np.einsum("iajb,a,b->ij", tensor, direction, direction)
    block = np.ix_(diffuses, diffuses)
    diagonal = over_axes.diagonal()[diffuses]
    if _rank(symbol[block], diagonal) < _rank(over_axes[block], diagonal):
        raise ValueError(
            "This operator ignores a whole family of fields, as curl curl ignores gradients, so "
            "nodal elements give it spurious modes and solutions. In the plane, solve for the "
            "scalar component across it, with a Laplacian. On a convex domain you may add the term "
            "grad div. Otherwise use a code with edge elements."
        )
