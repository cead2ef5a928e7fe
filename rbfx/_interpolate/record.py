"""How an interpolant came about, as far as no array says it."""

from typing import Literal, NamedTuple

import numpy as np

from .._core.basis import Basis
from .._shape.learned import LearnedShape
from .._shape.rules import FixedShape
from .arguments import Options, Outliers, Outside
from .labels import Labels
from .methods import Blocks, Global, NearestStencil, PartitionOfUnity
from .surface import Surface

_METHODS = {kind.__name__: kind for kind in (PartitionOfUnity, NearestStencil, Blocks, Global)}


class Coordinates(NamedTuple):
    """What the user's coordinates mean.

    Attributes:
        names: Their names. With `lonlat` the first two stand for three of the points' axes.
        dated: For each, whether it is a date, in days since 1970.
        lonlat: Whether the points are unit vectors, made from longitudes and latitudes.
    """

    names: tuple[str, ...]
    dated: tuple[bool, ...]
    lonlat: bool = False


class Record(NamedTuple):
    """The static facts of an interpolant.

    Attributes:
        owners: The part that fits each entry of a value.
        columns: The names by which a data frame's columns are taken, or None.
        dated: Whether the points had dates, so that those of a query count in days.
        chosen: What the values chose: "all", the "smoothing", or nothing.
        has_basis: Whether a basis was stated.
        crs: The WKT of the points' coordinate reference system, or None.
        covariates: The names by which a data frame's covariates are taken, or None.
        labels: Those of the values, if they came from xarray.
    """

    owners: tuple[int, ...]
    columns: tuple[str, ...] | None
    dated: bool
    chosen: Literal["", "smoothing", "all"]
    has_basis: bool
    outside: Outside
    outliers: Outliers
    coordinates: Coordinates | None = None
    crs: str | None = None
    covariates: tuple[str, ...] | None = None
    divergence_free: bool = False
    labels: Labels | None = None


def _basis_of(surface: Surface, method: str) -> Basis:
    """The kernel, degree and size of the top layer, with its ε if that is fixed."""
    fits = surface.levels.layers[0].fits
    epsilon = np.asarray(fits.epsilon)
    is_fixed = np.ptp(epsilon) == 0
    is_whole = method == "Global" or len(epsilon) == 1
    return Basis(
        kernel=fits.shared_kernel,
        shape=FixedShape(epsilon[0]) if is_fixed else LearnedShape(),
        degree=None if np.any(fits.dropped) else fits.degree,
        size=None if is_whole else fits.size,
    )


def options_of(surface: Surface, method: str, record: Record) -> Options:
    """The options that would make a part like this one on other rows."""
    limits = surface.limits
    return Options(
        basis=_basis_of(surface, method) if record.has_basis else None,
        method=_METHODS.get(method, PartitionOfUnity)(),
        is_automatic=bool(record.chosen),
        bounds=(None, None) if limits is None else (limits.low, limits.high),
        outside=record.outside,
        outliers=record.outliers,
        scale=np.asarray(surface.frame.scale),
        period=surface.frame.period,
        divergence_free=record.divergence_free,
    )
