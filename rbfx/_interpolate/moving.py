"""A fit on moved points. Its patches, their centres and their kernels stay, and the nodes move."""

import dataclasses

from .._runtime.tracing import namespace, take
from .._runtime.types import Values
from .cover import Cover
from .frame import Bounds
from .layers import Layer
from .levels import Levels
from .surface import Surface


def _moved_layer(layer: Layer, nodes: Values) -> Layer:
    fits = layer.fits
    offsets = take(layer.stretched(nodes), fits.stencils) - fits.centre[:, None]
    local = (offsets / fits.radius[:, None, None]).swapaxes(1, 2)
    return dataclasses.replace(layer, fits=dataclasses.replace(fits, nodes=local))


def moved_levels(levels: Levels, steps: Values) -> Levels:
    """Yet to be solved. The `steps` of the rows are in the frame."""
    nodes = levels.nodes + levels.replicates.mean(steps)
    layers = tuple(_moved_layer(layer, nodes) for layer in levels.layers)
    return dataclasses.replace(levels, nodes=nodes, layers=layers)


def moved_surface(surface: Surface, steps: Values) -> Surface:
    """Yet to be solved."""
    levels = moved_levels(surface.levels, steps)
    old = surface.bounds
    # A cover ends near the old box, so a query beyond that takes the patches at its edge.
    layers = tuple(
        dataclasses.replace(layer, box=old)
        if isinstance(layer.locator, Cover) and layer.box is None
        else layer
        for layer in levels.layers
    )
    levels = dataclasses.replace(levels, layers=layers)
    before = surface.levels.nodes
    lower = old.lower + (levels.nodes.min(axis=0) - before.min(axis=0))
    upper = old.upper + (levels.nodes.max(axis=0) - before.max(axis=0))
    # The box only grows, so that a point which leaves a side takes nothing from the others.
    xp = namespace(steps)
    bounds = Bounds(xp.minimum(lower, old.lower), xp.maximum(upper, old.upper), old.margin)
    bumps = surface.bumps
    if bumps is not None:
        centres = bumps.centres + take(steps, bumps.rows) @ bumps.anisotropy
        bumps = dataclasses.replace(bumps, centres=centres)
    return dataclasses.replace(surface, levels=levels, bounds=bounds, bumps=bumps)
