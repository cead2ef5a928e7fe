"""`--drift`: where each covariate comes from, at the data and at the queries.

Entry            At the data      At the queries
COLUMN           that column      the column of that name in POINTS
RASTER           the raster       the raster
COLUMN=RASTER    that column      the raster
COLUMN=OTHER     that column      the column OTHER of POINTS

For a saved model, its names for the covariates stand in place of the data's columns.
"""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer
from jaxtyping import Bool

from .._geometry.crs import crs_name
from .._io.axes import Axes
from .._io.covariates import Raster, open_raster
from .._io.tables.cells import listed
from .._io.tables.names import name_key, without_unit
from .._runtime.progress import say
from .inputs import Survey, split_names

# These are rasters even if there is no such file, which is then what the message says.
_LIKE_A_RASTER = re.compile(
    r"\.(tiff?|nc4?|asc|grd|vrt|img|hgt)$|^(netcdf|hdf\d|gpkg|zarr):|^/vsi", re.IGNORECASE
)


class Entry(NamedTuple):
    """One of `--drift`. It has a column, a source, or both."""

    column: str | None
    source: Raster | str | None


class Source(NamedTuple):
    """Where the covariate of this name is read at the queries: a raster, or a column of POINTS."""

    name: str
    origin: Raster | str


def parse_drift(texts: Sequence[str] | None) -> list[Entry]:
    """The entries of every `--drift`, with their rasters opened."""
    entries = []
    for text in texts or ():
        parts = [text] if _is_file(text) else split_names(text)
        if not parts or not all(part.strip() and not part.endswith("=") for part in parts):
            raise typer.BadParameter(
                f"--drift lists columns and rasters, as in depth,dem.tif, and not {text!r}."
            )
        entries += [_parse_entry(part.strip()) for part in parts]
    return entries


def _parse_entry(text: str) -> Entry:
    column, _, source = (part.strip() for part in text.partition("="))
    if column and source and not _is_file(text):
        return Entry(column, open_raster(source) if _is_raster(source) else source)
    return Entry(None, open_raster(text)) if _is_raster(text) else Entry(text, None)


def _is_file(text: str) -> bool:
    """A bare word is a column, even if the folder has a file of that name."""
    return ("." in text or "/" in text) and Path(text).exists()


def _is_raster(text: str) -> bool:
    return _is_file(text) or bool(_LIKE_A_RASTER.search(text))


def raster_files(entries: Sequence[Entry]) -> list[str]:
    rasters = [entry.source for entry in entries if isinstance(entry.source, Raster)]
    return [file for raster in rasters for file in raster.files]


def with_rasters(survey: Survey, entries: Sequence[Entry]) -> Survey:
    """The survey with a covariate for each entry, and without the rows that a raster lacks."""
    if not entries:
        return survey
    from_table = zip(survey.axes.covariates, survey.covariates.T, strict=True)
    names = []
    columns = []
    is_kept = np.ones(len(survey.points), bool)
    for number, entry in enumerate(entries, start=1):
        if entry.column is None:
            assert isinstance(entry.source, Raster)
            name = entry.source.name
            column = entry.source.function_of(survey.axes, survey.points)(survey.points)
            is_kept &= _covered_rows(survey, entry.source, np.isfinite(column))
        else:
            name, column = next(from_table)
        names.append(name if name and name not in names else f"{name or 'drift'}_{number}")
        columns.append(column)
    if not is_kept.any():
        raise ValueError("No point has a value in all the rasters of --drift. Leave one out.")
    axes = dataclasses.replace(survey.axes, covariates=tuple(names))
    survey = survey._replace(axes=axes, covariates=np.column_stack(columns)).only(is_kept)
    _check_variation(survey)
    return survey


def _covered_rows(
    survey: Survey, raster: Raster, has_value: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """`has_value`, once the user is told of the other rows."""
    if not has_value.any():
        system = "no coordinate system" if raster.crs is None else crs_name(raster.crs)
        raise ValueError(
            f"{raster.path} ({system}) has no value at any of the data's points. Give a raster "
            "that covers them, or their coordinate system with --data-crs."
        )
    lines = survey.columns.lines[~has_value]
    if len(lines):
        rows = f"{len(lines):,} row{'s' * (len(lines) > 1)}"
        say(f"left out {rows} where {raster.path} has no value ({listed(lines)})")
    return has_value


def _check_variation(survey: Survey) -> None:
    covariates = survey.covariates
    if survey.weights is not None and survey.weights.any():
        covariates = covariates[survey.weights > 0]
    for name, column in zip(survey.axes.covariates, covariates.T, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise ValueError(
                f"The covariate {name!r} is {column[0]:g} at every point, so its effect cannot be "
                "told from the mean. Leave it out of --drift."
            )


def sources_for_survey(entries: Sequence[Entry], axes: Axes) -> list[Source]:
    """Those of the covariates that `with_rasters` has named."""
    sources = []
    for entry, name in zip(entries, axes.covariates, strict=True):
        # A column's number counts in DATA alone.
        column = name if entry.column is None or entry.column.isdecimal() else entry.column
        sources.append(Source(name, entry.source or column))
    return sources


def sources_for_model(entries: Sequence[Entry], axes: Axes) -> list[Source]:
    """By the saved names. A covariate with no entry is the column of its name in POINTS."""
    names = axes.covariates
    if entries and not names:
        raise ValueError("The model has no covariates. Leave out --drift, or fit again with it.")
    origins: dict[str, Raster | str] = {}
    strangers = []
    for entry in entries:
        origin = entry.source or entry.column
        assert origin is not None
        label = entry.column or _label(origin)
        name = _saved_name(label, names)
        if name in origins:
            raise ValueError(f"--drift gives the covariate {name!r} twice. Give it once.")
        if name is not None:
            origins[name] = origin
        elif entry.column and entry.source:
            raise _unknown_covariate(label, names)
        else:
            strangers.append(origin)
    open_names = [name for name in names if name not in origins]
    if len(strangers) == len(open_names) == 1:
        origins[open_names[0]] = strangers[0]
    elif strangers:
        raise _unknown_covariate(_label(strangers[0]), names)
    return [Source(name, origins.get(name, name)) for name in names]


def _label(origin: Raster | str) -> str:
    return origin.name if isinstance(origin, Raster) else origin


def _saved_name(label: str, names: Sequence[str]) -> str | None:
    """As for a table's columns, letter case and a unit count only where they tell names apart."""
    if label in names:
        return label
    key = name_key(label)
    alike = [name for name in names if key in (name_key(name), name_key(without_unit(name)))]
    return alike[0] if len(alike) == 1 else None


def _unknown_covariate(label: str, names: Sequence[str]) -> ValueError:
    return ValueError(
        f"The model has no covariate {label!r}. It has {', '.join(map(repr, names))}. Say which "
        f"is meant, as in --drift {names[0]}=RASTER."
    )


def report_systems(entries: Sequence[Entry], axes: Axes) -> None:
    """Say where a raster or the data, having no coordinate system, take that of the other."""
    for raster in (entry.source for entry in entries if isinstance(entry.source, Raster)):
        if raster.crs is None and axes.crs is not None:
            say(f"{raster.path}: taken to be in {crs_name(axes.crs)}, as the data are")
        elif raster.crs is not None and axes.crs is None and not axes.lonlat:
            say(
                f"{raster.path}: in {crs_name(raster.crs)}, and the data have no coordinate "
                "system; --data-crs gives one"
            )
