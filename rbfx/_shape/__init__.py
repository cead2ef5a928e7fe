"""Choosing the shape parameter ε: rules, search and guard, features, networks and training."""

from .choice import ShapeChoice
from .features import AbstractFeatures, CloudFeatures, CoordinateFeatures, DistanceFeatures
from .learned import LearnedShape
from .network import History, Network, load_network, network_from_record, network_record
from .rules import (
    AbstractShape,
    FixedShape,
    FrankeShape,
    HardyShape,
    ModifiedFrankeShape,
    SearchedShape,
)

__all__ = [
    "AbstractFeatures",
    "AbstractShape",
    "CloudFeatures",
    "CoordinateFeatures",
    "DistanceFeatures",
    "FixedShape",
    "FrankeShape",
    "HardyShape",
    "History",
    "LearnedShape",
    "ModifiedFrankeShape",
    "Network",
    "SearchedShape",
    "ShapeChoice",
    "load_network",
    "network_from_record",
    "network_record",
]
