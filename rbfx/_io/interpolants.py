"""An interpolant to and from a JSON header and named arrays, as docs/formats.md describes them.

A model has *parts*, one for each set of columns that was fitted on its own, and a part has
*layers* of local fits. The header nests in the same way. The arrays of part p have the prefix
`p/`, and those of its layer k have `p/k/`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._core.kernels import Multiquadric, kernel_from_record, kernel_record
from .._core.polynomials import monomial_count
from .._interpolate.backdrop import Backdrop, Variogram
from .._interpolate.cover import Cover
from .._interpolate.fits import Fits
from .._interpolate.frame import Bounds, Frame
from .._interpolate.hull import Envelope
from .._interpolate.interpolant import Interpolant, Provenance
from .._interpolate.levels import Layer, Levels, with_kernel
from .._interpolate.limits import Limits
from .._interpolate.locators import Intervals, Nearest
from .._interpolate.pooling import Pool, centroids
from .._interpolate.surface import Surface
from .stored_arrays import Arrays, Fields, Stored, collect_arrays, read_groups

Header: TypeAlias = dict[str, Any]
"""A JSON object."""
_Made = TypeVar("_Made")

_LOCATORS = {"cover": Cover, "intervals": Intervals, "nearest": Nearest}
_LOCATOR_NAMES = {locator: name for name, locator in _LOCATORS.items()}


class Record(NamedTuple):
    """What is stored of a model, a part or a layer."""

    header: Header
    arrays: Arrays


def interpolant_record(model: Interpolant) -> Record:
    parts = [_part_record(part, f"{number}/") for number, part in enumerate(model._parts)]
    header = {
        "method": model.method,
        "names": model.names,
        "flat": model.flat,
        **model._record._asdict(),
        "parts": [part.header for part in parts],
    }
    arrays = collect_arrays("", {"data": model})
    for part in parts:
        arrays |= part.arrays
    return Record(header, arrays)


def _part_record(part: Surface, prefix: str) -> Record:
    levels = part.levels
    layers = [
        _layer_record(layer, f"{prefix}{number}/") for number, layer in enumerate(levels.layers)
    ]
    header = {
        "levels_off": part.levels_off,
        "continues": part.continues,
        "limits": None if part.limits is None else [part.limits.low, part.limits.high],
        "kernel": None if levels.variogram is None else kernel_record(levels.variogram.kernel),
        "layers": [layer.header for layer in layers],
    }
    groups = {
        "frame": part.frame,
        "bounds": part.bounds,
        "surface": part,
        "limits": part.limits,
        "levels": levels,
        "pool": levels.pool,
        "variogram": levels.variogram,
        "backdrop": levels.backdrop,
        "envelope": None if levels.backdrop is None else levels.backdrop.envelope,
    }
    arrays = collect_arrays(prefix, groups)
    for layer in layers:
        arrays |= layer.arrays
    return Record(header, arrays)


def _layer_record(layer: Layer, prefix: str) -> Record:
    fits = layer.fits
    locator = layer.locator
    locator_name = _LOCATOR_NAMES.get(type(locator))
    if locator_name is None:
        raise ValueError("A method of your own has no place in rbfx's format. Use pickle.")
    header = {
        # A kernel that was tuned to the values is the part's, and is stored there.
        "kernel": kernel_record(fits.kernel) if fits.tuned is None else None,
        "degree": fits.degree,
        "locator": locator_name,
    }
    if isinstance(locator, Cover):
        header["cover"] = {"ramp": locator.ramp, "overlap": locator.overlap}
    groups = {"layer": layer, "box": layer.bounds, "fits": fits, locator_name: locator}
    return Record(header, collect_arrays(prefix, groups))


def interpolant_from_record(header: Header, arrays: Arrays) -> Interpolant:
    """The inverse of `interpolant_record`. It raises if the pieces do not fit together."""
    if "parts" not in header:
        header, arrays = _from_version_1(header, arrays)
    stored = read_groups(arrays, "", {})
    data = stored.groups["data"]
    count = stored.lengths["points"]
    if len(data["values"]) != count or (data["kept"] is not None and data["kept"].sum() != count):
        raise ValueError("its values do not match its points")

    # The part that fits each entry of a value. A model of one part lists none.
    owners = tuple(int(part) for part in header["owners"])
    entries = data["values"][0].size
    part_of_entry = owners or (0,) * entries
    if len(part_of_entry) != entries or set(owners or [0]) != set(range(len(header["parts"]))):
        raise ValueError("its parts do not match its values")
    columns_per_entry = 2 if np.iscomplexobj(data["values"]) else 1
    parts = []
    for number, part_header in enumerate(header["parts"]):
        lengths = stored.lengths | {"columns": part_of_entry.count(number) * columns_per_entry}
        parts.append(_read_part(part_header, arrays, f"{number}/", lengths))

    provenance = Provenance(
        owners=owners,
        columns=_as_names(header["columns"]),
        dated=header["dated"],
        chosen=header["chosen"],
        version=header["version"],
    )
    return Interpolant(
        **data,
        _parts=tuple(parts),
        names=_as_names(header["names"]),
        method=header["method"],
        flat=header["flat"],
        _record=provenance,
    )


def _as_names(names: list[str] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(str(name) for name in names)


def _if_stored(make: Callable[..., _Made], fields: Fields | None, **more: object) -> _Made | None:
    """The object of a group that a model may do without."""
    return None if fields is None else make(**fields, **more)


def _read_part(header: Header, arrays: Arrays, prefix: str, lengths: dict[str, int]) -> Surface:
    stored = read_groups(arrays, prefix, lengths)
    groups = stored.groups
    kernel = kernel_from_record(header["kernel"]) if header["kernel"] else None
    envelope = _if_stored(Envelope, groups.get("envelope"))
    levels = Levels(
        pool=Pool(**groups["pool"]),
        nodes=groups["levels"]["nodes"],
        layers=(),
        backdrop=_if_stored(Backdrop, groups.get("backdrop"), envelope=envelope),
        variogram=_if_stored(Variogram, groups.get("variogram"), kernel=kernel),
        slope=groups["levels"]["slope"],
        detrended=groups["levels"]["slope"] is not None,
    )
    layers = []
    for number, layer_header in enumerate(header["layers"]):
        stored_layer = read_groups(arrays, f"{prefix}{number}/", stored.lengths)
        layers.append(_read_layer(layer_header, stored_layer, levels))
    levels = dataclasses.replace(levels, layers=tuple(layers))
    if not _is_complete(levels, stored.lengths) or (header["continues"] and levels.slope is None):
        raise ValueError("its coefficients do not match its nodes")

    low, high = header["limits"] or (None, None)
    masks = groups.get("surface", {})
    return Surface(
        frame=Frame(**groups["frame"]),
        bounds=Bounds(**groups["bounds"]),
        levels=levels,
        limits=_if_stored(Limits, groups.get("limits"), low=low, high=high),
        reach=masks.get("reach"),
        faces=masks.get("faces"),
        levels_off=bool(header["levels_off"]),
        continues=bool(header["continues"]),
    )


def _is_complete(levels: Levels, lengths: dict[str, int]) -> bool:
    """Whether there is a level, and any coarse level has its kernel and all its coefficients."""
    if levels.backdrop is None:
        return len(levels.layers) > 0
    if levels.variogram is None:
        return False
    plane_terms = 1 + lengths["span"]
    return lengths["coarse_unknowns"] == lengths["centres"] + plane_terms


def _read_layer(header: Header, stored: Stored, levels: Levels) -> Layer:
    groups = stored.groups
    lengths = stored.lengths
    monomials = monomial_count(header["degree"], lengths["span"])
    if lengths["monomials"] != monomials or lengths["unknowns"] != lengths["size"] + monomials:
        raise ValueError("its coefficients do not match its degree")
    if lengths["columns"] % lengths["entries"] != 0:
        raise ValueError("its blending weights do not match its values")
    locator_name = header["locator"]
    locator = _LOCATORS[locator_name](**groups[locator_name], **header.get(locator_name, {}))
    if isinstance(locator, Cover) and not locator.is_sound():
        raise ValueError("its boxes do not form a tree")

    # Each patch's nodes in its unit ball are not stored, since the rest determines them.
    patches = groups["fits"]
    anisotropy = groups["layer"]["turn"]
    nodes = levels.nodes if anisotropy is None else levels.nodes @ anisotropy
    offsets = nodes[patches["stencils"]] - patches["centre"][:, None]
    local_nodes = (offsets / patches["radius"][:, None, None]).swapaxes(1, 2).copy()
    # Any kernel will do here: `with_kernel` replaces it.
    fits = Fits(**patches, nodes=local_nodes, kernel=Multiquadric(), degree=header["degree"])
    kernel = kernel_from_record(header["kernel"]) if header["kernel"] else levels.kernel
    return Layer(
        locator=locator,
        fits=with_kernel(fits, kernel),
        bounds=_if_stored(Bounds, groups.get("box")),
        **groups["layer"],
    )


def _from_version_1(header: Header, arrays: Arrays) -> Record:
    """Version 1 has one part of one layer, one flat header, and no prefixes."""
    renamed = {_version_2_name(name): array for name, array in arrays.items()}
    model = read_groups(renamed, "", {})
    part = read_groups(renamed, "0/", model.lengths)
    # A node lay at the mean of its rows, and every local fit had the blending weight 1.
    points = Frame(**part.groups["frame"])(arrays["data.points"])
    renamed["0/levels.nodes"] = centroids(points, part.groups["pool"]["node"])
    renamed["0/0/layer.trust"] = np.ones((len(arrays["fits.radius"]), 1))
    part_header = header | {"continues": False, "limits": None, "kernel": None, "layers": [header]}
    return Record(header | Provenance(version=1)._asdict() | {"parts": [part_header]}, renamed)


def _version_2_name(name: str) -> str:
    if name == "data.condition":
        return "0/0/layer.condition"
    if name == "surface.coefficients":
        return "0/0/layer.coefficients"
    group, _, _ = name.partition(".")
    if group == "data":
        return name
    if group in ("pool", "frame", "bounds", "surface"):
        return f"0/{name}"
    return f"0/0/{name}"
