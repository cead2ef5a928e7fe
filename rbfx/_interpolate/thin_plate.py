"""The thin plate, with which a smoothing that is given as a number means what it does in SciPy."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.elementary import log
from .._core.kernels import AbstractAnalyticKernel
from .._runtime.tracing import detached, namespace
from .._runtime.types import Number, Points, Values
from .._stencil.neighbours import ranked_distance
from .._stencil.system import square_norm
from .kriging import Metric


class ConePlate(AbstractAnalyticKernel):
    """φ(r) = cone · √(r² + tip²) − plate · q ln q, with q = r² + rounding², for r well below 1.

    In that range it needs no plane, and has all derivatives. Its parameters may be traced.
    """

    cone: Number
    tip: Number
    plate: Number
    rounding: Number

    def of_square(self, s: ArrayLike) -> Float[Array, "..."]:
        q = s + jnp.square(self.rounding)
        return jnp.sqrt(s + jnp.square(self.tip)) * self.cone - q * log(jnp.asarray(q)) * self.plate

    def __str__(self) -> str:
        return "a thin plate"


def plate_epsilon(nodes: Points) -> float:
    """An ε that keeps all distances in the range of `ConePlate`."""
    return 1 / (64 * float(square_norm(nodes - nodes.mean(axis=0)).max()) ** 0.5)


def plate_smoothing(nodes: Points, amounts: Values) -> Values:
    """The smoothing of `thin_plate` that equals these amounts for r² ln r."""
    return 2 * plate_epsilon(nodes) ** 2 * amounts


def thin_plate(nodes: Points, smoothing: Values) -> Metric:
    """With just enough of a cone to keep the closest pair of nodes apart, to five digits."""
    epsilon = plate_epsilon(nodes)
    closest = epsilon * ranked_distance(nodes, nodes, 1).min()
    least = detached(smoothing).min()
    cone = namespace(least).maximum(1e-13 - least, 0.0) / closest
    tip = np.asarray(closest / 3)
    kernel = ConePlate(cone=cone, tip=tip, plate=np.ones(()), rounding=1e-6 * tip)
    return Metric(kernel, epsilon, np.eye(nodes.shape[1]))
