"""An operator in divergence form, at the sites of the quadrature.

A factor s that multiplies from outside a second derivative has to be moved inside it:
s·∇·(k∇u) = ∇·(s k∇u) − ∇s·k∇u. That is unstable where s jumps. So the whole equation is first
divided by σ, the sum of the sizes of those factors. With one such term, s/σ is then constant.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.diffusion import Conductivity, Diffusion, conductivity_at
from ..._core.operators import AbstractOperator, Term
from ..._runtime.checks import check_known
from ..._runtime.tracing import namespace
from ..._runtime.types import Number, Points, Rows, Tree, Values
from ..problem.coefficients import unit_jet, varies
from .elements import Elements, Quadrature

# σ stays above this share of its largest value, as if a little diffusion were left everywhere.
_FAINTEST = 1e-9


class Coefficients(NamedTuple):
    """J and σ on the straight cells, the curved ones and the facets; and σ at the dofs."""

    jets: tuple[Float[Values, "#cells #sites jets jets"], ...]
    scales: tuple[Float[Values, "#cells #sites"], ...]
    at_dofs: Float[Values, " #dofs"]


def by_regions(k: dict[str, Tree], elements: Elements, label: str) -> tuple[list[Tree], Rows]:
    """The values, and which each cell has. In an overlap, the first name in order wins."""
    regions, names = elements.background.regions, sorted(set(k) - {"*"})
    which = np.full(len(elements.dofs), len(names))
    for number, name in reversed(list(enumerate(names))):
        check_known(
            name,
            list(regions),
            "region",
            " They come from rbfx.Regions, or from a mesh's volume groups.",
        )
        which[regions[name]] = number
    if "*" not in k and (left := which == len(names)).any():
        missing = [name for name, cells in regions.items() if left[cells].any()]
        raise ValueError(
            f"`{label}` has no value for {missing or 'the cells outside every region'}. Give one "
            'for each region, or one under "*" for the rest.'
        )
    return [k[name] for name in (*names, "*") if name in k], which


def _conductivity(
    k: Conductivity | dict[str, Conductivity], elements: Elements, rule: Quadrature
) -> Float[Values, "#cells #sites dimension dimension"]:
    values, which = by_regions(k, elements, "k") if isinstance(k, dict) else ([k], None)
    shape = (elements.points.shape[1],) * 2
    if not any(map(callable, values)):
        each = namespace(values).stack([conductivity_at(k, elements.points) for k in values])
        return each if which is None else each[which[rule.owners]]
    which = np.zeros(len(rule.owners), int) if which is None else which[rule.owners]
    sites, parts = elements.sites(rule), []
    for number, own in enumerate(values):
        at = sites[which == number].reshape(-1, shape[0])
        parts.append(conductivity_at(own, at) * np.ones((len(at), 1, 1)))
    joined = namespace(parts).concatenate(parts).reshape(*sites.shape[:2], *shape)
    return joined[np.argsort(np.argsort(which, kind="stable"))]


def _factors(term: Term, elements: Elements, rule: Quadrature) -> Float[Values, "#cells #sites"]:
    sites = elements.sites(rule) if varies(term) else elements.points[None, :1]
    return term.coefficients(sites.reshape(-1, sites.shape[2])).reshape(sites.shape[:2])


def _unit(term: Term, elements: Elements, rule: Quadrature) -> Values:
    if not isinstance(term.differential, Diffusion):
        return unit_jet(term.differential, elements.points.shape[1])[None, None]
    k = _conductivity(term.differential.k, elements, rule)
    return namespace(k).pad(k, ((0, 0), (0, 0), (1, 0), (1, 0)))


def _shares(leading: list[Term], points: Points) -> tuple[list[Values], Values, Number]:
    """Each term's s/σ at these points; σ there; and its floor."""
    factors = [term.coefficients(points) for term in leading]
    xp, total = namespace(factors), sum(map(abs, factors), np.zeros(1))
    floor = _FAINTEST * total.max() + (total.max() == 0)
    shares = [
        xp.where(
            total > floor, s / (total + floor * (total <= floor)), s.sum() / (total.sum() + floor)
        )
        for s in factors
    ]
    return shares, xp.maximum(total, floor), floor


def divergence_form(operator: AbstractOperator, elements: Elements) -> Coefficients:
    """The operator's coefficients. On the facets, only those of second order."""
    rules, size = (*elements.bodies, elements.rim), elements.points.shape[1] + 1
    leading = [term for term in operator.terms() if term.differential.order == 2]
    lower = [term for term in operator.terms() if term.differential.order < 2]
    jets, scales, at_dofs, shares, floor = [], [], np.ones(1), [], 0.0
    if outside := any(map(varies, leading)):
        shares, at_dofs, floor = _shares(leading, elements.points)
    for rule in rules:
        jet, scale = np.zeros((1, 1, size, size)), np.ones((1, 1))
        if outside:
            scale = sum((abs(_factors(term, elements, rule)) for term in leading), 0 * scale)
            scale = namespace(scale, floor).maximum(scale, floor)
        for term, share in zip(leading, shares, strict=False):
            unit = scale[..., None, None] * _unit(term, elements, rule)
            drift = np.eye(size, 1) * (rule.slope(share)[..., None, :] @ unit[..., 1:, :])
            jet = jet + rule.value(share)[..., None, None] * unit - drift
        for term in leading * (not outside) + lower * (rule is not elements.rim):
            jet = jet + _factors(term, elements, rule)[..., None, None] * _unit(
                term, elements, rule
            )
        jets.append(jet)
        scales.append(scale)
    return Coefficients(tuple(jets), tuple(scales), at_dofs)
