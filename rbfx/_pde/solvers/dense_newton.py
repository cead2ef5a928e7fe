"""Newton's method with a dense Jacobian, for the implicit steps of small ODEs in any pytree."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

_MOST_ITERATIONS = 50


class Root(NamedTuple):
    """A root if one was `found`, and otherwise the guess."""

    value: PyTree
    found: Bool[Array, ""]


class _Iterate(NamedTuple):
    y: Float[Array, " unknowns"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def _jacobian(linear: Callable[[Array], Array], like: Float[Array, " unknowns"]) -> Array:
    return jax.vmap(linear, out_axes=1)(jnp.eye(len(like), dtype=like.dtype))


def _solve(matrix: Float[Array, "unknowns unknowns"], vector: Float[Array, " unknowns"]) -> Array:
    return lx.linear_solve(lx.MatrixLinearOperator(matrix), vector, lx.LU(), throw=False).value


def _solve_tangent(linear: Callable[[Array], Array], vector: Float[Array, " unknowns"]) -> Array:
    matrix = _jacobian(linear, vector)
    # A rejected step is differentiated too, and must not turn the gradient into NaN.
    is_regular = jnp.isfinite(jnp.linalg.slogdet(matrix).logabsdet)
    return _solve(jnp.where(is_regular, matrix, jnp.eye(len(vector), dtype=vector.dtype)), vector)


def _iterate(
    residual: Callable[[Array], Array], start: Float[Array, " unknowns"]
) -> tuple[Float[Array, " unknowns"], Float[Array, ""]]:
    """The root or else the start, and 1 or else 0, as `custom_root` takes no booleans."""
    # Convergence is quadratic, so a last step of √eps leaves only rounding.
    tolerance = jnp.finfo(start.dtype).eps ** 0.5

    def unfinished(last: _Iterate) -> Array:
        return ~last.converged & (last.iterations < _MOST_ITERATIONS) & jnp.isfinite(last.y).all()

    def advance(last: _Iterate) -> _Iterate:
        value, linear = jax.linearize(residual, last.y)
        y = last.y - _solve(_jacobian(linear, value), value)
        # An entry near zero is measured against the largest one.
        scale = jnp.abs(y) + 1e-3 * jnp.maximum(jnp.abs(y).max(), jnp.abs(start).max())
        converged = (jnp.abs(y - last.y) <= tolerance * scale).all() & jnp.isfinite(y).all()
        return _Iterate(y, converged, last.iterations + 1)

    end = jax.lax.while_loop(unfinished, advance, _Iterate(start, jnp.array(False), jnp.array(0)))
    return jnp.where(end.converged, end.y, start), end.converged.astype(float)


def _real_parts(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda y: (y.real, y.imag) if jnp.iscomplexobj(y) else y, tree)


def dense_newton(residual: Callable[[PyTree], PyTree], guess: PyTree) -> Root:
    """Solve residual(y) = 0. Gradients follow the implicit function theorem.

    A function of complex numbers need not be holomorphic, so the unknowns are their two parts.
    """
    start, unravel = ravel_pytree(_real_parts(guess))

    def as_tree(flat: Array) -> PyTree:
        def leaf(like: Array, parts: PyTree) -> Array:
            return jax.lax.complex(*parts) if jnp.iscomplexobj(like) else parts

        return jax.tree.map(leaf, guess, unravel(flat))

    def flat_residual(flat: Array) -> Array:
        return ravel_pytree(_real_parts(residual(as_tree(flat))))[0]

    root, found = jax.lax.custom_root(flat_residual, start, _iterate, _solve_tangent, has_aux=True)
    return Root(as_tree(root), found > 0)
