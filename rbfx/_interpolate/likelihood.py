"""The likelihood of a `Covariance`, its gradient and its Fisher information, block by block.

The differences d from a block's first value have the covariance

    Cᵢⱼ = γᵢ₀ + γⱼ₀ − γᵢⱼ + the noise,        C = L Lᵀ.

So zᵢ, with z = L⁻¹d, is the standardised error of predicting value i from those before it. A real
field is rougher in some places than in others, so the variance Lᵢᵢ² is multiplied by the local mean

    κᵢ = (m₀ + Σⱼ zⱼ²) / (m₀ + m)        over the m nearest predecessors j,

and zᵢ / √κᵢ has Student's t distribution. Both allowances are bounded, since the squared error of a
fit is made where the field is roughest, and the model must suit those places too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.types import Values
from .._stencil.system import square_distances
from .blocks import Blocks
from .covariance import ROUNDING, Covariance, Variogram
from .hermite import hermite_matrix
from .parameters import Family, Vector

Matrix = Float[Array, "size size"]
_MOST_COLUMNS = 4
# m₀: the global variance counts for this many neighbours.
_PRIOR_NEIGHBOURS = 4.0
_DEGREES_OF_FREEDOM = 6.0
# No place counts as rougher than this many times the variance, nor any error as larger than that.
_ROUGHEST = 30.0


class Sample(NamedTuple):
    """Blocks with their nodes' positions, values and relative noise.

    If the nodes have `functionals`, each of those has its own place in the block.
    """

    blocks: Blocks
    points: Float[Values, "*blocks nodes dimension"]
    values: Float[Values, "*blocks size columns"]
    noise: Float[Values, "*blocks size"]
    functionals: Float[Values, "*blocks nodes rows potentials jet"] | None = None

    @property
    def of_constant(self) -> Float[Values, " size"]:
        """What one block would read on the function 1."""
        if self.functionals is None:
            return np.ones(len(self.values))
        return self.functionals[:, :, 0, 0].ravel()


class Expansion(NamedTuple):
    """A negative log-likelihood to second order, and the squared leave-one-out errors in all."""

    value: Float[Values, "*blocks"]
    gradient: Float[Values, "*blocks parameters"]
    information: Float[Values, "*blocks parameters parameters"]
    squared_error: Float[Values, "*blocks"]


class _Terms(NamedTuple):
    """For each value, its error over its standard deviation σ, and ln σ."""

    errors: Float[Array, "terms columns *parameters"]
    log_deviations: Float[Array, "terms columns *parameters"]


def few_columns(values: Float[Values, "rows _"]) -> Float[Values, "rows _"]:
    """The columns; or if they are many, a few random mixtures, which have the same covariance."""
    if values.shape[1] <= _MOST_COLUMNS:
        return values
    return values @ np.random.default_rng(0).normal(size=(values.shape[1], _MOST_COLUMNS))


def _inverse_of_lower(factor: Float[Array, "order order"]) -> Float[Array, "order order"]:
    """By halves. From 32 rows BLAS starts threads, which then spin while other blocks wait."""
    if len(factor) < 32:
        return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    half = len(factor) // 2
    first = _inverse_of_lower(factor[:half, :half])
    second = _inverse_of_lower(factor[half:, half:])
    corner = -second @ factor[half:, :half] @ first
    return jnp.block([[first, jnp.zeros(corner.T.shape)], [corner, second]])


def whitening_matrix(
    kernel: Matrix, is_real: Bool[Values, " size"], of_constant: Values | float = 1.0
) -> Float[Array, "terms size"]:
    """The matrix R = L⁻¹ [−1, I] from the values to z. It has unit rows for padding."""
    a = (of_constant * np.ones(len(kernel)))[1:, None]
    matrix = kernel[1:, 1:] - kernel[1:, :1] * a.T - a * kernel[:1, 1:] + a * a.T * kernel[0, 0]
    identity = jnp.eye(len(matrix))
    factor = jnp.linalg.cholesky(jnp.where(is_real[1:] & is_real[1:, None], matrix, identity))
    inverse = _inverse_of_lower(factor)
    return jnp.hstack([-jnp.sum(inverse * a.T, axis=1, keepdims=True), inverse])


@jax.custom_jvp
def _kernel_entries(variogram: Variogram, squares: Matrix) -> Matrix:
    """−γ at these squared distances."""
    return variogram.of_square(squares)


@_kernel_entries.defjvp
def _kernel_changes(primals: tuple[Variogram, Matrix], tangents: PyTree) -> tuple[Matrix, Matrix]:
    """One reverse pass gives each entry's partial derivatives, which serve every tangent."""
    variogram, squares = primals
    copies = jax.tree.map(lambda number: jnp.broadcast_to(number, squares.shape), variogram)
    entries, pull_back = jax.vjp(Variogram.of_square, copies, squares)
    in_parameters, in_squares = jax.lax.optimization_barrier(pull_back(jnp.ones_like(entries)))
    parameter_changes, square_changes = tangents
    partials = jnp.stack(jax.tree.leaves(in_parameters))
    through_parameters = jnp.tensordot(jnp.stack(jax.tree.leaves(parameter_changes)), partials, 1)
    return entries, through_parameters + in_squares * square_changes


def kernel_matrix(covariance: Covariance, sample: Sample) -> Matrix:
    """K = −γ plus the noise, for one block."""
    # The barrier keeps XLA from working out these few numbers again for every entry.
    covariance = jax.lax.optimization_barrier(covariance)
    metric = covariance.epsilon * covariance.anisotropy
    x = jnp.asarray((sample.points - sample.points[0]) @ metric)
    kernel = _kernel_entries(covariance.variogram, square_distances(x))
    noise = jnp.diag(covariance.nugget * sample.noise - ROUNDING * kernel[0].mean())
    if sample.functionals is None:
        return kernel + noise
    functionals = sample.functionals @ jax.scipy.linalg.block_diag(1.0, metric)
    return hermite_matrix(covariance.variogram, x, functionals, x, functionals) + noise


def _scaled_locally(sample: Sample, terms: _Terms) -> _Terms:
    z, log_deviations = terms
    neighbours = sample.blocks.neighbours[1:, 1:]
    counts = _PRIOR_NEIGHBOURS + neighbours.sum(axis=1, keepdims=True)
    local = (_PRIOR_NEIGHBOURS + neighbours @ z**2) / counts
    local = local / (1 + local / _ROUGHEST)
    return _Terms(
        errors=z / jnp.sqrt(local),
        log_deviations=log_deviations + jnp.log(local) / 2,
    )


def block_expansion(
    family: Family, shares: Float[Values, " columns"], parameters: Vector, sample: Sample
) -> Expansion:
    """For one block, on a leading axis. Each column counts with its share."""
    sample = jax.tree.map(lambda array: array[0], sample)

    matrix, differentiate = jax.linearize(
        lambda p: kernel_matrix(family.covariance(p), sample), parameters
    )
    changes = jax.vmap(differentiate)(jnp.eye(len(parameters)))
    whitening = whitening_matrix(matrix, sample.blocks.is_real, sample.of_constant)
    z = whitening @ (sample.values - sample.of_constant[:, None] * sample.values[0])
    terms = _Terms(z, -jnp.log(jnp.diag(whitening, 1))[:, None])

    # L⁻¹dL is the lower half of R dK Rᵀ. Written out, that takes one product of matrices.
    products = changes @ whitening.T
    of_logs = jnp.sum(products * whitening.T, axis=1)[..., None] / 2
    partial_sums = [whitening.T @ (jnp.tri(len(z)) * column).T for column in z.T]
    lowered = jnp.stack([jnp.sum(products * sums, axis=1) for sums in partial_sums], axis=-1)
    (z, log_deviations), differentiate = jax.linearize(lambda t: _scaled_locally(sample, t), terms)
    slopes = jax.vmap(differentiate, out_axes=-1)(_Terms(of_logs * terms.errors - lowered, of_logs))

    nu = _DEGREES_OF_FREEDOM
    weights = sample.blocks.is_term[1:, None] * shares
    tails = z**2 / (2 * _ROUGHEST)
    value = jnp.sum(weights * (log_deviations + (nu + 1) / 2 * jnp.log1p(z**2 / nu) + tails))
    influence = (nu + 1) / (nu + z**2) + 1 / _ROUGHEST
    pulls = influence * z
    gradient = jnp.tensordot(weights, slopes.log_deviations + pulls[..., None] * slopes.errors)

    # The t distribution's information on its centre, in units of σ, and on ln σ.
    of_centre = slopes.errors + z[..., None] * slopes.log_deviations
    robust = weights * influence
    information = jnp.einsum("tc,tcp,tcq->pq", robust, of_centre, of_centre)
    of_scale = weights * (2 * nu / (nu + 3) + 4 * tails)
    information += jnp.einsum(
        "tc,tcp,tcq->pq", of_scale, slopes.log_deviations, slopes.log_deviations
    )

    # RᵀR is the precision matrix, which gives each node's error from all the others in the block.
    left_out = whitening.T @ terms.errors / (jnp.sum(whitening**2, axis=0)[:, None] + 1e-300)
    squared_error = jnp.sum(sample.blocks.is_term[:, None] * shares * left_out**2)
    return Expansion(value[None], gradient[None], information[None], squared_error[None])
