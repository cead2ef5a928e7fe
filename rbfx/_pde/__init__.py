"""Steady and time-dependent PDEs."""

from .bdf2 import BDF2
from .conditions import Dirichlet, Neumann, Robin
from .eigen import Spectrum, spectrum
from .solution import Evolution, Solution
from .space import Space
from .steady import solve
from .transient import evolve

__all__ = [
    "BDF2",
    "Dirichlet",
    "Evolution",
    "Neumann",
    "Robin",
    "Solution",
    "Space",
    "Spectrum",
    "evolve",
    "solve",
    "spectrum",
]
