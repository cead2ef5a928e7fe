"""Domains, and the nodes that fill them."""

from .domains import AbstractDomain, Ball, Box
from .grid import grid_nodes
from .nodes import Boundary, Nodes
from .polygon import Polygon
from .scatter import scatter_nodes

__all__ = [
    "AbstractDomain",
    "Ball",
    "Boundary",
    "Box",
    "Nodes",
    "Polygon",
    "grid_nodes",
    "scatter_nodes",
]
