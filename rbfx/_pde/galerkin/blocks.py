"""A cell's matrix, from the Jacobian J of (source, flux) in (u, ∇u) at its sites.

A block's rows and columns run over the components, and within each over the shapes.
"""

import numpy as np
from jaxtyping import Float

from ..._runtime.tracing import namespace
from ..._runtime.types import Values
from .elements import Quadrature


def frames_of(inverse: Float[Values, "*sites dimension dimension"]) -> Values:
    """What takes (u, its slopes in the reference cell) to (u, ∇u), from the right."""
    widths = [(0, 0)] * (inverse.ndim - 2) + [(1, 0)] * 2
    return namespace(inverse).pad(inverse, widths) + np.diag(np.eye(1, inverse.shape[-1] + 1)[0])


def signs_of(inverse: Values) -> Float[np.ndarray, " jets"]:
    """A source is tested with v, and a flux with −∇v."""
    return np.where(np.arange(inverse.shape[-1] + 1) > 0, -1.0, 1.0)


def contracted(
    rule: Quadrature, local: Float[Values, " cells #sites components jets components jets"]
) -> Float[Values, "cells _ _"]:
    """The blocks, from Jacobians that are in the reference cell's coordinates."""
    xp, (count, sites, width), shapes = namespace(rule, local), local.shape[:3], rule.jets.shape[2]
    table = xp.einsum("q,qai,qbj->qabij", rule.shares, rule.jets, rule.jets)
    table = (table.sum(axis=0) if sites == 1 else table).reshape(-1, shapes**2)
    found = local.transpose(0, 2, 4, 1, 3, 5).reshape(count * width**2, len(table)) @ table
    found = found.reshape(count, width, width, shapes, shapes).swapaxes(2, 3)
    return found.reshape(count, width * shapes, width * shapes)


def split_jets(jets: Float[Values, "*sites _ _"], size: int) -> Values:
    """J, with each axis of `size` entries a component split in two."""
    return jets.reshape(*jets.shape[:-2], *(jets.shape[-1] // size, size) * 2)


def blocks_of(rule: Quadrature, jets: Float[Values, "#cells #sites _ _"]) -> Values:
    """Each cell's integral of (v, −∇v)·J·(u, ∇u), for each pair of shapes."""
    frames = frames_of(rule.inverse)[:, :, None, None]
    pairs = signs_of(rule.inverse)[:, None] * split_jets(jets, rule.jets.shape[1]).swapaxes(3, 4)
    local = rule.sizes[..., None, None, None, None] * frames @ pairs @ frames.swapaxes(4, 5)
    return contracted(rule, local.swapaxes(3, 4))


def times(
    blocks: Float[Values, "cells size size"], local: Float[Values, "components cells shapes"]
) -> Float[Values, "components cells shapes"]:
    """Each cell's block times its values."""
    width, count, shapes = local.shape
    flat = local.swapaxes(0, 1).reshape(count, width * shapes)
    found = namespace(blocks, local).einsum("cij,cj->ci", blocks, flat)
    return found.reshape(count, width, shapes).swapaxes(0, 1)
