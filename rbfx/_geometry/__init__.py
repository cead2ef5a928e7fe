"""Domains, and the nodes that fill them."""

from .domains import AbstractDomain, Ball, Box
from .grid import grid_nodes
from .nodes import Boundary, Nodes

__all__ = ["AbstractDomain", "Ball", "Boundary", "Box", "Nodes", "grid_nodes"]
