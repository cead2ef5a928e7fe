"""Interpolation and smoothing of scattered data."""

from .api import interpolate
from .frame import lonlat_to_unit
from .interpolant import Interpolant
from .methods import AbstractMethod, Blocks, Global, NearestStencil, PartitionOfUnity

__all__ = [
    "AbstractMethod",
    "Blocks",
    "Global",
    "Interpolant",
    "NearestStencil",
    "PartitionOfUnity",
    "interpolate",
    "lonlat_to_unit",
]
