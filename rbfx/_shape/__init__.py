"""Choosing the shape parameter ε: rules, search and guard, features, networks and training."""

from .choice import ShapeChoice
from .features import AbstractFeatures, CloudFeatures, CoordinateFeatures, DistanceFeatures
from .learned import LearnedShape
from .network import History, Network, load_network, network_from_record, network_record
from .recipes import BandRecipe, PaperRecipe, band_loss, paper_loss
from .rules import (
    AbstractShape,
    FixedShape,
    FrankeShape,
    HardyShape,
    ModifiedFrankeShape,
    SearchedShape,
)
from .training import train

__all__ = [
    "BandRecipe",
    "PaperRecipe",
    "band_loss",
    "paper_loss",
    "train",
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
