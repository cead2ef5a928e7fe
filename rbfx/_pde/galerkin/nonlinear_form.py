"""Terms that are functions of the solution at a point: their integrals, and their Jacobians."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._runtime.tracing import take
from ..._runtime.types import Values
from .blocks import contracted, frames_of, signs_of
from .elements import Quadrature
from .stabilisation import Damper, Damping

# Entries of the Jacobians at the sites that are held at once.
_BATCH = 2**19


class Piece(eqx.Module):
    """The integral of (v, −∇v)·function(t, data, (u, ∇u)) over some cells or facets.

    Attributes:
        rows: The places of those among all cells and then all facets.
        data: Arrays over them and their sites. On a wall, "given" is added: the conditions' values.
        damper: Stabilises the cells. Walls have none.
        drifts: Whether it can have anything to do.
    """

    rule: Quadrature
    rows: Int[Values, " cells"]
    function: Callable[..., Array]
    data: dict[str, Any]
    damper: Damper | None
    drifts: bool = eqx.field(static=True)


class Law(eqx.Module):
    """All the pieces of a problem.

    Attributes:
        held: n·F on the Dirichlet walls, which only the fluxes need.
        nonlinear, unsteady: Whether the Jacobian may change with u, and in time.
    """

    pieces: tuple[Piece, ...]
    held: tuple[Piece, ...]
    nonlinear: bool = eqx.field(static=True)
    unsteady: bool = eqx.field(static=True)


class State(NamedTuple):
    """What pieces read: the time, u, the values given on the facets, and the number of rows."""

    time: Values
    field: Float[Values, "components dofs"]
    given: Float[Values, "components facets sites"]
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]


def _inputs(piece: Piece, state: State) -> tuple[dict[str, Any], Array]:
    """The data, and u with its slopes in the reference cell, over cells and sites."""
    data, rule = piece.data, piece.rule
    if piece.damper is None:
        facets = piece.rows - (state.count - state.given.shape[1])
        data = {**data, "given": jnp.moveaxis(jnp.asarray(state.given)[:, facets], 0, 2)}
    return data, jnp.einsum("ica,qja->cqij", jnp.asarray(state.field)[:, rule.dofs], rule.jets)


def _physical(inverse: Values, reference: Array) -> Array:
    return (reference[..., None] * frames_of(inverse)[..., None, :, :]).sum(axis=-2)


def _integrand(piece: Piece, t: Values) -> Callable[..., Array]:
    """The term at one site, from and to the reference cell's coordinates."""

    def at_site(data: dict, inverse: Array, size: Array, reference: Array) -> Array:
        terms = signs_of(inverse) * piece.function(t, data, _physical(inverse, reference))
        return size * (terms[:, None] * frames_of(inverse)).sum(axis=2)

    return at_site


def _central(piece: Piece, state: State) -> Callable[[Array], Array]:
    """The Jacobian at each cell's central site, as a function of a change to u's jet there."""
    assert piece.damper is not None
    inputs, site = (*_inputs(piece, state), piece.rule.inverse), piece.damper.site
    data, reference, inverse = jax.tree.map(lambda x: x[:, site], inputs)
    slopes = jax.vmap(jax.jacfwd(piece.function, 2), (None, 0, 0))
    return lambda change: slopes(state.time, data, _physical(inverse, reference + change))


def local_terms(pieces: tuple[Piece, ...], state: State) -> Float[Array, "_ cells _"]:
    """The integrals with each shape, for each component, on all cells and facets."""
    total = jnp.zeros((len(state.field), state.count, pieces[0].rule.dofs.shape[1]))
    for piece in pieces:
        rule, (data, reference) = piece.rule, _inputs(piece, state)
        integrand = jax.vmap(jax.vmap(_integrand(piece, state.time)))
        terms = integrand(data, rule.inverse, rule.sizes * rule.shares, reference)
        local = jnp.einsum("cqij,qja->ica", terms, rule.jets)
        if piece.damper and piece.drifts:
            damping = piece.damper(_central(piece, state)(jnp.zeros(())))
            local += piece.damper.terms(damping, jnp.asarray(state.field)[:, rule.dofs])
        total = total.at[:, piece.rows].add(local, unique_indices=True)
    return total


def _piece_blocks(piece: Piece, state: State) -> Array:
    rule, (data, reference) = piece.rule, _inputs(piece, state)
    inputs, count = (data, rule.inverse, rule.sizes, reference), len(reference)
    slopes = jax.vmap(jax.vmap(jax.jacfwd(_integrand(piece, state.time), 3)))

    def chunk(rows: Array) -> Array:
        return jnp.asarray(contracted(rule, slopes(*take(inputs, rows))))

    chunks = 1 + reference.size * reference[0, 0].size // _BATCH
    rows = jnp.minimum(jnp.arange(count + -count % chunks), count - 1).reshape(chunks, -1)
    blocks = jax.lax.map(chunk, rows)
    return blocks.reshape(-1, *blocks.shape[2:])[:count]


def local_slopes(
    pieces: tuple[Piece, ...], state: State
) -> tuple[Float[Array, "cells _ _"], Array]:
    """The derivatives of `local_terms`, as a block for each cell; and whether any is damped."""
    total = jnp.zeros((state.count, *(len(state.field) * pieces[0].rule.dofs.shape[1],) * 2))
    damped = jnp.array(False)
    for piece in pieces:
        blocks, damper, rule = _piece_blocks(piece, state), piece.damper, piece.rule
        if not (damper and piece.drifts):
            total = total.at[piece.rows].add(blocks, unique_indices=True)
            continue
        central, still = _central(piece, state), jnp.zeros((len(state.field), rule.jets.shape[1]))
        local = jnp.asarray(state.field)[:, rule.dofs]

        def terms(change: Array, own: tuple = (damper, central, local)) -> tuple[Array, Damping]:
            return own[0].terms(damping := own[0](own[1](change)), own[2]), damping

        # The damping itself changes with u at the central site.
        changes, damping = jax.jacfwd(terms, has_aux=True)(still)
        moved = (changes @ rule.jets[damper.site]).swapaxes(0, 1).reshape(blocks.shape)
        blocks = blocks + damper.blocks(damping) + moved
        total = total + jnp.pad(blocks, ((0, state.count - len(blocks)), (0, 0), (0, 0)))
        damped |= (damping.rates != 0).any()
    return total, damped


def linear_stand_ins(pieces: tuple[Piece, ...], state: State) -> list[tuple[Array, Array]]:
    """For each piece, J and G₀ with which J·(u, ∇u) + G₀ has its value at this state.

    In cells, J is that of the central site.
    """
    found = []
    for piece in pieces:
        data, reference = _inputs(piece, state)
        jet = _physical(piece.rule.inverse, reference)

        def everywhere(function: Callable[..., Array], *arguments: Any) -> Array:
            return jax.vmap(jax.vmap(lambda *site: function(state.time, *site)))(*arguments)

        if piece.damper is None:
            slopes = everywhere(jax.jacfwd(piece.function, 2), data, jet)
        else:
            slopes = _central(piece, state)(jnp.zeros(()))[:, None]
        linear = (slopes * jet[:, :, None, None]).sum(axis=(4, 5))
        found.append((slopes, everywhere(piece.function, data, jet) - linear))
    return found
