"""An interpolant to and from a JSON header and named arrays, as docs/formats.md describes them.

A model has *parts*, one for each set of columns that was fitted on its own, and a part has
*layers* of local fits. The header nests in the same way. The arrays of part p have the prefix
`p/`, and those of its layer k have `p/k/`.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import TypeVar

import jax
import numpy as np

from .._core.kernels import kernel_from_record, kernel_record
from .._core.polynomials import monomial_count
from .._interpolate.arguments import Design, Outliers, Outside, check_choice
from .._interpolate.bumps import Bumps
from .._interpolate.covariance import Covariance
from .._interpolate.cover import Cover
from .._interpolate.drift import Drift
from .._interpolate.extra_data import as_period
from .._interpolate.fits import Fits
from .._interpolate.frame import Bounds, Frame, Plane
from .._interpolate.hermite import HermiteFits
from .._interpolate.hermite_layer import HermiteLayer
from .._interpolate.interpolant import Interpolant
from .._interpolate.labels import Dimension, Labels
from .._interpolate.layers import Layer
from .._interpolate.levels import Levels
from .._interpolate.limits import Limits
from .._interpolate.locators import Intervals, Nearest
from .._interpolate.record import Coordinates, Record
from .._interpolate.refitting import up_to_date
from .._interpolate.replicates import Replicates
from .._interpolate.surface import Surface
from .._interpolate.transform import ShiftedLog
from .migrations import migrated
from .older_layers import Clusters, CoarseLayer, Envelope, FadingLayer
from .stored_arrays import Arrays, Contents, Fields, Header, Stored, collect_arrays, read_groups

_Made = TypeVar("_Made")

_LOCATORS = {"cover": Cover, "intervals": Intervals, "nearest": Nearest}
_LAYERS = {"local": Layer, "fading": FadingLayer, "coarse": CoarseLayer, "hermite": HermiteLayer}
_NAMES = {kind: name for name, kind in (_LOCATORS | _LAYERS).items()}


def interpolant_record(model: Interpolant) -> Contents:
    model = up_to_date(model)
    parts = [_part_record(part, f"{number}/") for number, part in enumerate(model._parts)]
    coordinates = model._record.coordinates
    header = {
        "method": model.method,
        "names": model.names,
        "flat": model.flat,
        **model._record._asdict(),
        "coordinates": None if coordinates is None else coordinates._asdict(),
        "parts": [part.header for part in parts],
    }
    arrays = collect_arrays("", {"data": model, "design": model._design})
    if model.kept is None:  # They are the same as the data's.
        del arrays["design.points"]
    for part in parts:
        arrays |= part.arrays
    return Contents(header, arrays)


def _part_record(part: Surface, prefix: str) -> Contents:
    levels = part.levels
    layers = [
        _layer_record(layer, f"{prefix}{number}/") for number, layer in enumerate(levels.layers)
    ]
    covariance = levels.covariance
    header = {
        "levels_off": part.levels_off,
        "period": part.frame.period,
        "limits": None if part.limits is None else [part.limits.low, part.limits.high],
        "variogram": None if covariance is None else kernel_record(covariance.variogram),
        "layers": [layer.header for layer in layers],
    }
    groups = {
        "frame": part.frame,
        "bounds": part.bounds,
        "surface": part,
        "limits": part.limits,
        "levels": levels,
        "replicates": levels.replicates,
        "covariance": covariance,
        "bumps": part.bumps,
        "transform": part.transform,
        "drift": part.drift,
    }
    arrays = collect_arrays(prefix, groups)
    for layer in layers:
        arrays |= layer.arrays
    return Contents(header, arrays)


def _layer_record(layer: Layer, prefix: str) -> Contents:
    fits = layer.fits
    locator = layer.locator
    if type(locator) not in _NAMES:
        raise ValueError("A method of your own has no place in rbfx's format. Use pickle.")
    first = jax.tree.map(lambda parameter: float(parameter[0]), fits.own_kernels)
    header = {
        "kind": _NAMES[type(layer)],
        "kernel": kernel_record(fits.shared_kernel or first),
        "degree": fits.degree,
        "locator": _NAMES[type(locator)],
    }
    if isinstance(locator, Cover):
        header["cover"] = {"ramp": locator.ramp, "overlap": locator.overlap}
    parameters = jax.tree.leaves(fits.own_kernels)
    groups = {
        "layer": layer,
        "plane": layer.plane,
        "box": layer.box,
        "fading": layer,
        "fits": fits,
        "hermite": fits,
        "slopes": layer,
        "kernels": SimpleNamespace(parameters=np.array(parameters)) if parameters else None,
        _NAMES[type(locator)]: locator,
    }
    if isinstance(layer, CoarseLayer):
        groups |= {"clusters": layer.clusters, "envelope": layer.envelope}
    return Contents(header, collect_arrays(prefix, groups))


def interpolant_from_record(header: Header, arrays: Arrays) -> Interpolant:
    """The inverse of `interpolant_record`. It raises if the pieces do not fit together."""
    header, arrays = migrated(Contents(header, arrays))
    stored = read_groups({"design.points": arrays["data.points"]} | arrays, "", {})
    data = stored.groups["data"]
    count = stored.lengths["points"]
    kept_rows = stored.lengths["rows"] if data["kept"] is None else data["kept"].sum()
    if not len(data["values"]) == kept_rows == count:
        raise ValueError("its values do not match its points")

    record = _read_record(header)
    owners = record.owners
    if len(owners) != data["values"][0].size or set(owners) != set(range(len(header["parts"]))):
        raise ValueError("its parts do not match its values")
    columns_per_entry = 2 if np.iscomplexobj(data["values"]) else 1
    parts = []
    for number, part_header in enumerate(header["parts"]):
        lengths = stored.lengths | {"columns": owners.count(number) * columns_per_entry}
        parts.append(_read_part(part_header, arrays, f"{number}/", lengths))
    return Interpolant(
        **data,
        _design=Design(**stored.groups["design"]),
        _parts=tuple(parts),
        _solved_for=data["values"],
        names=_as_names(header["names"]),
        method=header["method"],
        flat=header["flat"],
        _record=record,
    )


def _read_record(header: Header) -> Record:
    check_choice("outside", header["outside"], Outside)
    check_choice("outliers", header["outliers"], Outliers)
    coordinates = header["coordinates"]
    if coordinates is not None:
        coordinates = Coordinates(
            names=_as_names(coordinates["names"]) or (),
            dated=tuple(bool(dated) for dated in coordinates["dated"]),
            lonlat=bool(coordinates["lonlat"]),
        )
    return Record(
        owners=tuple(int(part) for part in header["owners"]),
        columns=_as_names(header["columns"]),
        dated=header["dated"],
        chosen=header["chosen"],
        has_basis=header["has_basis"],
        outside=header["outside"],
        outliers=header["outliers"],
        coordinates=coordinates,
        crs=header["crs"] and str(header["crs"]),
        covariates=_as_names(header.get("covariates")),
        divergence_free=bool(header.get("divergence_free")),
        labels=_read_labels(header.get("labels")),
    )


def _read_labels(fields: list | None) -> Labels | None:
    if fields is None:
        return None
    name, units, along, others = fields
    dimensions = tuple(Dimension(own, dtype, tuple(ticks)) for own, dtype, ticks in others)
    return Labels(name, units, along, dimensions)


def _as_names(names: list[str] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(str(name) for name in names)


def _if_stored(make: Callable[..., _Made], fields: Fields | None, **more: object) -> _Made | None:
    """The object of a group that a model may do without."""
    return None if fields is None else make(**fields, **more)


def _read_part(header: Header, arrays: Arrays, prefix: str, lengths: dict[str, int]) -> Surface:
    stored = read_groups(arrays, prefix, lengths)
    groups = stored.groups
    nodes = groups["levels"]["nodes"]
    layers = tuple(
        _read_layer(own, read_groups(arrays, f"{prefix}{number}/", stored.lengths), nodes)
        for number, own in enumerate(header["layers"])
    )
    if not layers:
        raise ValueError("it has no layer")
    variogram = header["variogram"] and kernel_from_record(header["variogram"])
    variogram = jax.tree.map(np.asarray, variogram)
    covariance = _if_stored(Covariance, groups.get("covariance"), variogram=variogram)
    low, high = header["limits"] or (None, None)
    return Surface(
        frame=Frame(
            **groups["frame"], period=as_period(header.get("period") or None, lengths["dimension"])
        ),
        transform=_if_stored(ShiftedLog, groups.get("transform")),
        drift=_if_stored(Drift, groups.get("drift")),
        bounds=Bounds(**groups["bounds"]),
        levels=Levels(Replicates(**groups["replicates"]), nodes, layers, covariance),
        levels_off=bool(header["levels_off"]),
        bumps=_if_stored(Bumps, groups.get("bumps")),
        limits=_if_stored(Limits, groups.get("limits"), low=low, high=high),
        **groups.get("surface", {}),
    )


def _read_fits(header: Header, stored: Stored, nodes: np.ndarray) -> Fits:
    lengths = stored.lengths
    monomials = monomial_count(header["degree"], lengths["span"])
    unknowns = lengths["size"] * lengths.get("jet", 1) + monomials
    functions = 1 if "jet" in lengths and lengths["columns"] == 2 else lengths["columns"]
    if (lengths["monomials"], lengths["unknowns"], lengths["functions"]) != (
        monomials,
        unknowns,
        functions,
    ):
        raise ValueError("its coefficients do not match its degree and its values")
    # Each patch's nodes in its unit ball are not stored, since the rest determines them.
    patches = stored.groups["fits"]
    offsets = nodes[patches["stencils"]] - patches["centre"][:, None]
    local_nodes = (offsets / patches["radius"][:, None, None]).swapaxes(1, 2).copy()
    make = Fits
    if "hermite" in stored.groups:
        make = functools.partial(
            HermiteFits, **stored.groups["hermite"], entries=lengths["columns"]
        )
    fits = make(**patches, nodes=local_nodes, degree=header["degree"])
    kernel = kernel_from_record(header["kernel"])
    if "kernels" not in stored.groups:
        return dataclasses.replace(fits, shared_kernel=kernel)
    parameters = list(stored.groups["kernels"]["parameters"])
    own_kernels = jax.tree.unflatten(jax.tree.structure(kernel), parameters)
    return dataclasses.replace(fits, own_kernels=own_kernels)


def _read_layer(header: Header, stored: Stored, nodes: np.ndarray) -> Layer:
    groups = stored.groups
    if stored.lengths["columns"] % stored.lengths["entries"] != 0:
        raise ValueError("its blending weights do not match its values")
    locator_name = header["locator"]
    locator = _LOCATORS[locator_name](**groups[locator_name], **header.get(locator_name, {}))
    if isinstance(locator, Cover) and not locator.is_sound():
        raise ValueError("its boxes do not form a tree")

    kind = _LAYERS[header["kind"]]
    more = groups["fading"] if kind is FadingLayer else groups.get("slopes", {})
    if kind is CoarseLayer:
        clusters = Clusters(**groups["clusters"])
        more = {"clusters": clusters, "envelope": _if_stored(Envelope, groups.get("envelope"))}
        nodes = np.asarray(clusters.centres)
    anisotropy = groups["layer"]["anisotropy"]
    return kind(
        locator=locator,
        fits=_read_fits(header, stored, nodes if anisotropy is None else nodes @ anisotropy),
        box=_if_stored(Bounds, groups.get("box")),
        has_plane="plane" in groups,
        plane=_if_stored(Plane, groups.get("plane")),
        **groups["layer"],
        **more,
    )
