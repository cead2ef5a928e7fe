"""An interpolant as a header and named arrays. docs/formats.md describes the fields."""

import dataclasses
from typing import Any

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

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

# The stored arrays of each group, with a letter for each axis. Files outlive the classes, so these
# names must never change. N points, d coordinates, r spanned directions, M nodes, C real columns,
# P patches of K nodes, Q monomials, U = K + Q, B boxes, G centres and V = G + r + 1; other letters
# are lengths of their own, and * is any shape.
_BOX = {"lower": "r", "upper": "r", "margin": "r"}
_FITS = {"stencils": "PK", "centre": "Pr", "radius": "P", "epsilon": "P"}
_ARRAYS = {
    "data": {"points": "Nd", "values": "*", "smoothing": "*", "kept": "R"},
    "frame": {"origin": "d", "scale": "d", "directions": "dr"},
    "bounds": _BOX,
    "surface": {"reach": "M", "faces": "FT"},
    "limits": {"widths": "EW"},
    "levels": {"nodes": "Mr", "slope": "rC"},
    "pool": {"node": "N", "share": "N", "smoothing": "M"},
    "variogram": {"turn": "rr", "epsilon": "", "noise": ""},
    "backdrop": {"cluster": "M", "centres": "Gr", "coefficients": "CV", "condition": "O"},
    "envelope": {"centre": "r", "normals": "rD"},
    "layer": {"trust": "PS", "fade": "P", "turn": "rr", "coefficients": "PCU", "condition": "P"},
    "box": _BOX,
    "fits": _FITS | {"dropped": "PQ", "conical": "P"},
    "cover": {"lower": "Br", "upper": "Br", "leaf": "P"}
    | dict.fromkeys(("axis", "child", "escape", "patch"), "B"),
    "intervals": {"breaks": "I"},
    "nearest": {"nodes": "Pr"},
}
# The arrays of indices, with the least that each may hold and the axis that it counts along.
_INDICES = {"pool.node": (0, "M"), "fits.stencils": (0, "M"), "cover.leaf": (0, "B")}
_INDICES |= {"cover.axis": (0, "r"), "cover.patch": (-1, "P"), "backdrop.cluster": (0, "G")}
_INDICES |= {"cover.child": (-1, "B"), "cover.escape": (-1, "B")}
_MASKS = "fits.dropped", "fits.conical", "data.kept"
_LOCATORS = {"cover": Cover, "intervals": Intervals, "nearest": Nearest}


def _stored(prefix: str, **groups: object) -> Arrays:
    found = {f"{g}.{name}": getattr(groups[g], name, None) for g in groups for name in _ARRAYS[g]}
    return {prefix + key: array for key, array in found.items() if array is not None}


def _layer_record(layer: Layer, prefix: str) -> tuple[Header, Arrays]:
    fits, locator = layer.fits, layer.locator
    kind = next((name for name, kind in _LOCATORS.items() if type(locator) is kind), None)
    if kind is None:
        raise ValueError("A method of your own has no place in rbfx's format. Use pickle.")
    kernel = kernel_record(fits.kernel) if fits.tuned is None else None
    header = {"kernel": kernel, "degree": fits.degree, "locator": kind}
    if isinstance(locator, Cover):
        header["cover"] = {"ramp": locator.ramp, "overlap": locator.overlap}
    return header, _stored(prefix, layer=layer, box=layer.bounds, fits=fits, **{kind: locator})


def _part_record(part: Surface, prefix: str) -> tuple[Header, Arrays]:
    levels, limits = part.levels, part.limits
    variogram, backdrop = levels.variogram, levels.backdrop
    layers = [_layer_record(layer, f"{prefix}{k}/") for k, layer in enumerate(levels.layers)]
    header = {
        "levels_off": part.levels_off,
        "continues": part.continues,
        "limits": limits and [limits.low, limits.high],
        "kernel": variogram and kernel_record(variogram.kernel),
        "layers": [header for header, _ in layers],
    }
    arrays = _stored(prefix, frame=part.frame, bounds=part.bounds, surface=part, limits=limits)
    arrays |= _stored(prefix, levels=levels, pool=levels.pool, variogram=variogram)
    arrays |= _stored(prefix, backdrop=backdrop, envelope=backdrop and backdrop.envelope)
    return header, arrays | {key: array for _, own in layers for key, array in own.items()}


def interpolant_record(model: Interpolant) -> tuple[Header, Arrays]:
    parts = [_part_record(part, f"{k}/") for k, part in enumerate(model._parts)]
    header = {"method": model.method, "names": model.names, "flat": model.flat}
    header |= model._record._asdict() | {"parts": [header for header, _ in parts]}
    return header, _stored("", data=model) | {k: a for _, own in parts for k, a in own.items()}


def _groups(arrays: Arrays, prefix: str, known: dict[str, int]) -> tuple[Header, dict[str, int]]:
    """The arrays right under a prefix by group and field, once checked; and their axes' lengths."""
    own = {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}
    own = {key: array for key, array in own.items() if "/" not in key}
    sizes, groups = dict(known), {}
    for key, array in own.items():
        group, _, name = key.partition(".")
        axes = _ARRAYS[group][name]
        pairs = zip(axes, array.shape, strict=True) if axes != "*" else ()
        if any(sizes.setdefault(axis, size) != size for axis, size in pairs):
            raise ValueError(f"{key} has the shape {array.shape}")
        groups.setdefault(group, dict.fromkeys(_ARRAYS[group]))[name] = array
    for key, array in own.items():
        least, axis = _INDICES.get(key, (0, ""))
        kinds = "i" if axis else "b" if key in _MASKS else "fc"
        inside = not axis or least <= array.min() <= array.max() < sizes[axis]
        if array.dtype.kind not in kinds or not inside:
            raise ValueError(f"{key} holds values of the wrong type, or out of range")
    return groups, sizes


def _layer(header: Header, groups: Header, sizes: dict[str, int], levels: Levels) -> Layer:
    if not sizes["Q"] == sizes["U"] - sizes["K"] == monomial_count(header["degree"], sizes["r"]):
        raise ValueError("its coefficients do not match its degree")
    kind, stored, turn = header["locator"], groups["fits"], groups["layer"]["turn"]
    locator = _LOCATORS[kind](**groups[kind], **header.get(kind, {}))
    if isinstance(locator, Cover) and not locator.is_sound() or sizes["C"] % sizes["S"]:
        raise ValueError("its boxes do not form a tree")
    nodes = levels.nodes if turn is None else levels.nodes @ turn
    offsets = nodes[stored["stencils"]] - stored["centre"][:, None]
    units = (offsets / stored["radius"][:, None, None]).swapaxes(1, 2).copy()
    kernel = kernel_from_record(header["kernel"]) if header["kernel"] else levels.kernel
    fits = Fits(**stored, nodes=units, kernel=Multiquadric(), degree=header["degree"])
    fits = with_kernel(fits, kernel)
    return Layer(locator, fits, bounds=_made(Bounds, groups.get("box")), **groups["layer"])


def _made(kind: type, fields: Header | None, **more: object) -> Any:
    return None if fields is None else kind(**fields, **more)


def _part(header: Header, arrays: Arrays, prefix: str, known: dict[str, int]) -> Surface:
    groups, sizes = _groups(arrays, prefix, known)
    kernel = header["kernel"] and kernel_from_record(header["kernel"])
    variogram = _made(Variogram, groups.get("variogram"), kernel=kernel)
    envelope = _made(Envelope, groups.get("envelope"))
    backdrop = _made(Backdrop, groups.get("backdrop"), envelope=envelope)
    nodes, slope = groups["levels"].values()
    levels = Levels(
        Pool(**groups["pool"]), nodes, (), backdrop, variogram, slope, slope is not None
    )
    layers = tuple(
        _layer(own, *_groups(arrays, f"{prefix}{k}/", sizes), levels)
        for k, own in enumerate(header["layers"])
    )
    whole = backdrop is None or variogram and sizes["V"] == sizes["G"] + sizes["r"] + 1
    if not (whole and (layers or backdrop)) or header["continues"] and slope is None:
        raise ValueError("its coefficients do not match its nodes")
    low, high = header["limits"] or (None, None)
    limits = _made(Limits, groups.get("limits"), low=low, high=high)
    masks = groups.get("surface", dict.fromkeys(_ARRAYS["surface"]))
    flags = bool(header["levels_off"]), bool(header["continues"])
    frame, bounds = Frame(**groups["frame"]), Bounds(**groups["bounds"])
    levels = dataclasses.replace(levels, layers=layers)
    return Surface(frame, bounds, levels, limits, masks["reach"], masks["faces"], *flags)


def _upgraded(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """A record of version 1, which has one part of one layer, as one of version 2."""
    moved = {"data.condition": "0/0/layer.condition"}
    moved["surface.coefficients"] = "0/0/layer.coefficients"
    depths = {"data": 0} | dict.fromkeys(("pool", "frame", "bounds", "surface"), 1)
    new = {
        moved.get(k, "0/" * depths.get(k.partition(".")[0], 2) + k): a for k, a in arrays.items()
    }
    groups = _groups(new, "0/", _groups(new, "", {})[1])[0]
    placed = Frame(**groups["frame"])(arrays["data.points"])
    new["0/levels.nodes"] = centroids(placed, groups["pool"]["node"])
    new["0/0/layer.trust"] = np.ones((len(arrays["fits.radius"]), 1))
    part = header | {"continues": False, "limits": None, "kernel": None, "layers": [header]}
    return header | Provenance(version=1)._asdict() | {"parts": [part]}, new


def interpolant_from_record(header: Header, arrays: Arrays) -> Interpolant:
    if "parts" not in header:
        header, arrays = _upgraded(header, arrays)
    groups, sizes = _groups(arrays, "", {})
    values, kept = groups["data"]["values"], groups["data"]["kept"]
    names, columns = (header[key] and tuple(map(str, header[key])) for key in ("names", "columns"))
    owners, count = tuple(map(int, header["owners"])), len(header["parts"])
    if len(values) != sizes["N"] or kept is not None and kept.sum() != sizes["N"]:
        raise ValueError("its values do not match its points")
    if owners and len(owners) != values[0].size or set(owners or [0]) != set(range(count)):
        raise ValueError("its parts do not match its values")
    parts = []
    for k, own in enumerate(header["parts"]):
        width = (owners.count(k) or values[0].size) * (1 + (values.dtype.kind == "c"))
        parts.append(_part(own, arrays, f"{k}/", sizes | {"C": width}))
    record = Provenance(owners, columns, *(header[key] for key in ("dated", "chosen", "version")))
    labels = {"names": names, "method": header["method"], "flat": header["flat"]}
    return Interpolant(**groups["data"], _parts=tuple(parts), _record=record, **labels)
