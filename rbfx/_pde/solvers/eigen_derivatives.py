"""The derivatives of eigenpairs. With A v = λ M v and wᵀA = λ wᵀM,

    dλ = wᵀ (dA − λ dM) v / wᵀ M v,        (A − λ M) dv = −(dA − λ dM − dλ M) v.

A repeated eigenvalue splits as the eigenvalues of the small matrix G = Wᵀ (dA − λ dM) V, with
WᵀM V = I over its vectors. That is not linear in the change. So it has a derivative only if G is a
multiple of I, or if all that counts is the sum of its copies.

Source: Lancaster, On eigenvalues of matrices dependent on a parameter (1964).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy.sparse import csc_array

from ..._runtime.host import verified
from ..._runtime.tracing import detached
from ..._runtime.types import Values
from ..._sparse.solver import Inverse
from ..._sparse.superlu import SuperLU
from ..equations import AbstractEquations
from .pencil import Eigenpairs, Pencil

# Eigenvalues that agree to this share are copies, which the discretisation has split.
_REPEATED = 1e-3
# Copies change alike if they do to this share.
_ALIKE = 2e-2


class TwoSided(NamedTuple):
    """Eigenvalues with right and left vectors as rows, and which are copies of each other."""

    values: Complex[Values, " pairs"]
    right: Complex[Values, "pairs unknowns"]
    left: Complex[Values, "pairs unknowns"]
    are_copies: Bool[Values, "pairs pairs"]


def two_sided(pencil: Pencil, pairs: Eigenpairs) -> TwoSided:
    """A symmetric pencil's left vectors are its right ones. Others come by inverse iteration."""
    values = pairs.values + 0j
    right = pairs.vectors.T + 0j
    floor = 1e-5 * np.abs(values).max()
    are_copies = np.abs(values - values[:, None]) <= _REPEATED * (np.abs(values) + floor)
    stiffness = pencil.stiffness
    left = right.conj()
    if abs(stiffness - stiffness.T).max() > 1e-10 * abs(stiffness).max():
        for k, value in enumerate(values):
            shifted = stiffness - (value + 1e-8 * (abs(value) + floor)) * pencil.mass
            factors = SuperLU(csc_array(shifted.T))
            for _ in range(2):
                left[k] = factors.solve(pencil.mass.T @ left[k])
                left[k] /= np.abs(left[k]).max()
    left = np.linalg.solve(are_copies * (left @ (pencil.mass @ right.T)), left)
    return TwoSided(values, right, left, are_copies)


def _refuse_if(_: object, is_bad: Bool[np.ndarray, " pairs"], values: np.ndarray) -> None:
    if is_bad.any():
        raise ValueError(
            f"The eigenvalue {np.real_if_close(values[is_bad.argmax()]):.6g} is repeated, so one "
            "copy has no derivative. Differentiate the mean of all its copies, with a `count` that "
            "includes them, or break the symmetry. Forward mode allows a change that keeps "
            "them equal."
        )


def _checked(changes: Float[Array, "2 pairs pairs"], pairs: TwoSided) -> Array:
    """The identity on the parts of G. It and its transpose raise where there is no derivative."""

    def forwards(_: object, parts: Array) -> Array:
        diagonal = jnp.diagonal(parts, axis1=1, axis2=2)
        means = diagonal @ pairs.are_copies / pairs.are_copies.sum(axis=0)
        splits = abs(parts - means[:, None] * np.eye(len(means.T))) * pairs.are_copies
        is_bad = (splits > _ALIKE * abs(diagonal).max()).any(axis=(0, 2))
        return jnp.asarray(verified(parts, _refuse_if, is_bad, pairs.values))

    return jax.lax.custom_linear_solve(lambda x: x, changes, forwards, forwards)


def _products(equations: AbstractEquations, pairs: TwoSided, vectors: Values) -> Array:
    """(A − λM) v for each row v, which is 0 but has the derivative that is wanted."""

    def times(matrix: object) -> Array:
        parts = jax.vmap(matrix.mv)(jnp.vstack([vectors.real, vectors.imag]))  # pyright: ignore
        return parts[: len(vectors)] + 1j * parts[len(vectors) :]

    mass = equations.matrix(stiffness=0.0, mass=1.0)
    return times(equations.matrix()) - pairs.values[:, None] * times(mass)


@jax.custom_jvp
def _with_changes(pairs: TwoSided, parts: Array) -> Array:
    return jnp.asarray(pairs.values)


@_with_changes.defjvp
def _of_changes(primals: tuple[TwoSided, Array], tangents: tuple[TwoSided, Array]) -> tuple:
    pairs = primals[0]
    real, imaginary = jnp.diagonal(_checked(tangents[1], pairs), axis1=1, axis2=2)
    return jnp.asarray(pairs.values), real + 1j * imaginary


def eigenvalues_of(equations: AbstractEquations, pairs: TwoSided) -> Complex[Array, " pairs"]:
    """The given ones, with their first derivatives in whatever the equations have traced."""
    changes = pairs.left @ _products(equations, pairs, pairs.right).T
    return _with_changes(pairs, jnp.stack([jnp.real(changes), jnp.imag(changes)]))


def _refuse_mode(_: object, is_bad: Bool[np.ndarray, ""], value: np.ndarray) -> None:
    if is_bad:
        raise ValueError(
            f"The eigenvalue {np.real_if_close(value):.6g} is repeated or complex, so its mode has "
            "no derivative. Use jax.lax.stop_gradient on it, or break the symmetry."
        )


def vector_of(
    equations: AbstractEquations, pairs: TwoSided, index: int, pin: Float[Values, " unknowns"]
) -> Complex[Array, " unknowns"]:
    """One right vector, with its derivative. The entry at the `pin` stays as it is."""
    own = jax.tree.map(lambda rows: jnp.asarray(rows)[index][None], pairs)
    residual = _products(equations, own, own.right)[0].real

    @jax.custom_jvp
    def vector(residual: Array, own: TwoSided, pin: Array, fixed: AbstractEquations) -> Array:
        return jnp.asarray(own.right[0])

    @vector.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        _, own, pin, fixed = primals
        value = own.values[0]
        is_ambiguous = (own.are_copies.sum() > 1) | (abs(value.imag) > 1e-8 * abs(value))

        def checked(_: object, x: Array) -> Array:
            return jnp.asarray(verified(x, _refuse_mode, is_ambiguous & x.any(), value))

        change = jax.lax.custom_linear_solve(lambda x: x, tangents[0], checked, checked)
        of_mass = fixed.matrix(stiffness=0.0, mass=1.0).mv(own.right[0].real)
        change = change - (own.left[0].real @ change) * of_mass
        matrix = fixed.pinned(fixed.matrix(mass=-value.real), pin)
        inverse = Inverse(matrix, strict=False, any_condition=True)
        return own.right[0], jnp.asarray(-inverse(change) + 0j)

    return vector(residual, own, jnp.asarray(pin), detached(equations))
