"""From nodes, a basis and a method to local fits that await their values."""

from typing import NamedTuple

import numpy as np

from .._basis import Basis
from .cover import Cover
from .fits import Fits, make_fits
from .locators import AbstractLocator
from .methods import AbstractMethod, local_spacing
from .stability import ladder, stabilise


class Plan(NamedTuple):
    """The fits, where each counts, and the nodes' `local_spacing`."""

    fits: Fits
    locator: AbstractLocator
    spacing: np.ndarray


def make_plan(nodes: np.ndarray, basis: Basis, method: AbstractMethod) -> Plan:
    """Lay out the patches, choose their ε, and keep those of a partition of unity bounded."""
    resolved = method.resolve(basis, nodes.shape[1], len(nodes))
    spacing = local_spacing(nodes)
    stencils, locator = method.layout(nodes, resolved, spacing)
    fits, rungs = make_fits(nodes, stencils, resolved), ladder(basis, resolved.degree)
    if isinstance(locator, Cover) and len(rungs) > 1:
        fits = stabilise(fits, rungs, locator, nodes, spacing)
    return Plan(fits, locator, spacing)
