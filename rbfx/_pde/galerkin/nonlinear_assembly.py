"""Turning an operator and its conditions into the pieces of a `Law`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.equation import Jet, by_region, densities, has_drift, shaped
from ..._core.operators import AbstractOperator
from ..._runtime.checks import Data
from ..._runtime.dependence import jacobian_dependence
from ..._runtime.recording import Recording
from ..._runtime.types import Rows, Values
from ..._runtime.user_functions import NOT_JAX, at_time
from .divergence import by_regions
from .elements import Quadrature
from .nonlinear_form import Law, Piece
from .space import Groundwork
from .stabilisation import Damper


class RimTerms(NamedTuple):
    """What holds on each facet, for each component.

    Attributes:
        held, sloped: Whether u is fixed; and whether alpha·u + beta·∂u/∂n is given.
        laws: The functions of `Flux` conditions, each with where it holds.
        scale: The σ by which the equations were divided.
    """

    held: Bool[np.ndarray, "components facets"]
    sloped: Bool[np.ndarray, "components facets"]
    alpha: Float[Values, "components facets sites"]
    beta: Float[Values, "components facets sites"]
    laws: list[tuple[Callable[..., Data], Bool[np.ndarray, "components facets"]]]
    scale: Values | float


def _joined(rules: tuple[Quadrature, ...]) -> Quadrature:
    """One rule for straight and curved cells, with its map given at every site."""
    sites, (straight, curved) = len(rules[0].shares), rules
    maps = (np.repeat(x, sites, axis=1) for x in (straight.sizes, straight.inverse))
    straight = straight._replace(sizes=next(maps), inverse=next(maps))
    names = "owners", "dofs", "sizes", "inverse", "normals"
    parts = {name: np.concatenate([getattr(r, name) for r in (straight, curved)]) for name in names}
    return straight._replace(**parts)


def _on_wall(flux: Array, data: dict) -> Jet:
    return jnp.zeros((len(flux), len(data["x"]) + 1)).at[:, 0].set(jnp.where(data["on"], flux, 0.0))


def make_law(
    operator: AbstractOperator | None,
    shape: tuple[int, ...],
    plan: Groundwork,
    walls: RimTerms,
    mass: Values | None,
) -> Law:
    """The law of an operator, or with None that of the walls' functions alone.

    The functions may take the time if there is a `mass`.
    """
    elements = plan.elements
    regions, cells = elements.background.regions, len(elements.dofs)
    width, dimension = len(walls.held), elements.points.shape[1]
    names = set()
    for name, part in by_region(operator) if operator else ():
        by_regions(part, elements, name)
        names |= set(part) - {"*"}
    flags, drifts = [], operator is not None and has_drift(operator, dimension)

    def piece(terms: Callable, rule: Quadrature, rows: Rows, damper: Any, **data: Any) -> Piece:
        inside = {name: np.isin(rule.owners, regions[name])[:, None] for name in names}
        inside = jax.tree.map(lambda x: x.repeat(len(rule.shares), axis=1), inside)
        data |= {"x": elements.sites(rule), "inside": inside}
        example = jax.tree.map(lambda x: np.zeros(x.shape[2:], x.dtype), data)
        example |= {} if damper else {"given": np.zeros(width)}
        arguments = np.zeros(()), example, np.zeros((width, dimension + 1))
        try:
            function = Recording(
                lambda t, *site: terms(None if mass is None else t, *site), *arguments
            )
        except NOT_JAX as error:
            raise ValueError(
                "JAX must differentiate the functions of this equation and of its Flux conditions. "
                "Write them with jax.numpy in place of numpy or math, and jnp.where in place of if."
            ) from error
        flags.append(jacobian_dependence(function, *arguments))
        return Piece(rule, rows, function, data, damper, drifts)

    def wall(terms: Callable, on: np.ndarray, **data: Values) -> list[Piece]:
        if not len(rows := np.flatnonzero(on.any(axis=0))):
            return []
        rule = elements.rim._replace(sizes=elements.rim.sizes / walls.scale).part(rows)
        data |= {"on": on[..., None].repeat(len(rule.shares), axis=2)}
        data = {key: x[:, rows].transpose(1, 2, 0) for key, x in data.items()}
        return [piece(terms, rule, cells + rows, None, normal=rule.normals, **data)]

    def given_by(function: Callable[..., Data]) -> Callable:
        def terms(t: Array | None, data: dict, jet: Jet) -> Jet:
            value = at_time(
                function, "Flux", t, data["x"], data["normal"], jet[:, 0].reshape(shape)
            )
            return _on_wall(shaped(value, shape, "a Flux").ravel(), data)

        return terms

    def body(t: Array | None, data: dict, jet: Jet) -> Jet:
        assert operator is not None
        return densities(operator, t, data["x"], jet, data["inside"])

    def outward(t: Array | None, data: dict, jet: Jet) -> Jet:
        return _on_wall((body(t, data, jet)[:, 1:] * data["normal"]).sum(axis=1), data)

    def sloped(t: Array | None, data: dict, jet: Jet) -> Jet:
        """n·F, with the given slope in place of u's own along the normal."""
        slope = (data["given"] - data["alpha"] * jet[:, 0]) / data["beta"]
        change = jnp.where(data["on"], slope - (jet[:, 1:] * data["normal"]).sum(axis=1), 0.0)
        return outward(t, data, jet.at[:, 1:].add(change[:, None] * data["normal"]))

    pieces, held = [], []
    if operator is not None:
        damper = Damper(plan, (1.0, 1.0), walls.held, mass)
        pieces += [piece(body, _joined(elements.bodies), np.arange(cells), damper)]
        pieces += wall(sloped, walls.sloped, alpha=walls.alpha, beta=walls.beta)
        held = wall(outward, walls.held)
    for function, on in walls.laws:
        pieces += wall(given_by(function), on)
    unsteady, nonlinear = map(any, zip((False, False), *flags, strict=True))
    return Law(tuple(pieces), tuple(held), nonlinear, unsteady)
