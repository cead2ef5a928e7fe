"""Saving and loading interpolants and networks. docs/formats.md describes the fields."""

import os
from typing import Any

import numpy as np

from .._archive import read_archive, reading, write_archive
from .._checks import require_concrete
from .._interpolate.cover import Cover
from .._interpolate.fits import Fits
from .._interpolate.frame import Bounds, Frame
from .._interpolate.interpolant import Interpolant
from .._interpolate.locators import Intervals, Nearest
from .._interpolate.pooling import Pool, centroids
from .._interpolate.surface import Surface
from .._kernels import kernel_from_record, kernel_record
from .._polynomials import monomial_count
from .._shape.network import Network, network_from_record, network_record

# The stored arrays of each part, with a letter for each axis. Files outlive the classes, so these
# names must never change. N points, d coordinates, r spanned directions, M nodes, P patches of K
# nodes, Q monomials, C real columns, U = K + Q, B boxes and I interval ends; * is any shape.
_ARRAYS = {
    "data": {"points": "Nd", "values": "*", "smoothing": "*", "condition": "P"},
    "pool": {"node": "N", "share": "N", "smoothing": "M"},
    "frame": {"origin": "d", "scale": "d", "directions": "dr"},
    "bounds": {"lower": "r", "upper": "r", "margin": "r"},
    "fits": {
        "stencils": "PK",
        "centre": "Pr",
        "radius": "P",
        "epsilon": "P",
        "dropped": "PQ",
        "conical": "P",
    },
    "surface": {"coefficients": "PCU", "reach": "M"},
    "cover": {"lower": "Br", "upper": "Br", "leaf": "P"}
    | dict.fromkeys(("axis", "child", "escape", "patch"), "B"),
    "intervals": {"breaks": "I"},
    "nearest": {"nodes": "Pr"},
}
# The arrays of indices, with the least that each may hold and the axis that it counts along.
_INDICES = {"pool.node": (0, "M"), "fits.stencils": (0, "M"), "cover.leaf": (0, "B")}
_INDICES |= {"cover.axis": (0, "r"), "cover.patch": (-1, "P")}
_INDICES |= {"cover.child": (-1, "B"), "cover.escape": (-1, "B")}
_LOCATORS = {"cover": Cover, "intervals": Intervals, "nearest": Nearest}


def _interpolant_record(model: Interpolant) -> tuple[dict[str, Any], dict[str, Any]]:
    surface, fits, locator = model.surface, model.surface.fits, model.surface.locator
    kind = next((name for name, kind in _LOCATORS.items() if type(locator) is kind), None)
    if kind is None:
        raise ValueError(f"The method {model.method} has no place in rbfx's format. Use pickle.")
    header = {
        "method": model.method,
        "kernel": kernel_record(fits.kernel),
        "degree": fits.degree,
        "names": model.names,
        "flat": model.flat,
        "levels_off": surface.levels_off,
        "locator": kind,
    }
    if isinstance(locator, Cover):
        header["cover"] = {"ramp": locator.ramp, "overlap": locator.overlap}
    parts = {"data": model, "pool": model.pool, "frame": surface.frame, "bounds": surface.bounds}
    parts |= {"fits": fits, "surface": surface, kind: locator}
    arrays = {f"{p}.{name}": getattr(parts[p], name) for p in parts for name in _ARRAYS[p]}
    return header, {name: array for name, array in arrays.items() if array is not None}


def _check_arrays(arrays: dict[str, np.ndarray], degree: int) -> None:
    sizes: dict[str, int] = {}
    for key, array in arrays.items():
        part, _, name = key.partition(".")
        axes = _ARRAYS.get(part, {}).get(name, "*")
        pairs = zip(axes, array.shape, strict=True) if axes != "*" else ()
        if any(sizes.setdefault(axis, size) != size for axis, size in pairs):
            raise ValueError(f"{key} has the shape {array.shape}")
    if not sizes["Q"] == sizes["U"] - sizes["K"] == monomial_count(degree, sizes["r"]):
        raise ValueError("its coefficients do not match its degree")
    for key, array in arrays.items():
        least, axis = _INDICES.get(key, (0, ""))
        kinds = "i" if axis else "b" if key in ("fits.dropped", "fits.conical") else "fc"
        inside = not axis or least <= array.min() <= array.max() < sizes[axis]
        if array.dtype.kind not in kinds or not inside:
            raise ValueError(f"{key} holds values of the wrong type, or out of range")
    columns = arrays["data.values"].size * (1 + (arrays["data.values"].dtype.kind == "c"))
    if columns != sizes["N"] * sizes["C"] or arrays["pool.node"].max() + 1 != sizes["M"]:
        raise ValueError("its coefficients do not match its data")


def _interpolant_from_record(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Interpolant:
    def part(name: str) -> dict[str, Any]:
        return {field: arrays[f"{name}.{field}"] for field in _ARRAYS[name]}

    _check_arrays(arrays, header["degree"])
    data, stored, frame = part("data"), part("fits"), Frame(**part("frame"))
    nodes = centroids(frame(data["points"]), arrays["pool.node"])
    offsets = nodes[stored["stencils"]] - stored["centre"][:, None]
    units = (offsets / stored["radius"][:, None, None]).swapaxes(1, 2).copy()
    kernel = kernel_from_record(header["kernel"])
    fits = Fits(**stored, nodes=units, kernel=kernel, degree=header["degree"])
    kind = header["locator"]
    locator = _LOCATORS[kind](**part(kind), **header.get(kind, {}))
    if isinstance(locator, Cover) and not locator.is_sound():
        raise ValueError("its boxes do not form a tree")
    fitted = arrays["surface.coefficients"], arrays.get("surface.reach"), header["levels_off"]
    surface = Surface(frame, Bounds(**part("bounds")), locator, fits, *fitted)
    names = None if header["names"] is None else tuple(header["names"])
    labels = {"names": names, "method": header["method"], "flat": header["flat"]}
    return Interpolant(**data, pool=Pool(**part("pool")), surface=surface, **labels)


def save(path: str | os.PathLike[str], model: Interpolant | Network) -> None:
    """Write an interpolant or a network to a file, in a versioned format with no pickle.

    A failure leaves an existing file as it was. A saved interpolant holds its points and values.

    Raises:
        ValueError: If `model` is neither, or the file's folder does not exist.

    Examples:
        >>> rbfx.save("line.rbfx", rbfx.interpolate([0.0, 1.0], [2.0, 4.0]))
        >>> print(rbfx.load("line.rbfx")(0.5))
        3.0
    """
    require_concrete(model, "A model cannot be saved inside jit, vmap or grad. Return it first.")
    if isinstance(model, Interpolant):
        write_archive(path, "interpolant", *_interpolant_record(model))
    elif isinstance(model, Network):
        write_archive(path, "network", *network_record(model))
    else:
        raise ValueError(
            f"save(path, model) takes an interpolant or a network, not a {type(model).__name__}. "
            "Give the path first."
        )


def load(path: str | os.PathLike[str]) -> Interpolant | Network:
    """Read the interpolant or network that `save` wrote. It gives the same values as before.

    Raises:
        ValueError: If the file is missing, damaged, or of a newer format.
    """
    kind, header, arrays = read_archive(path)
    readers = {"interpolant": _interpolant_from_record, "network": network_from_record}
    if kind not in readers:
        raise ValueError(f"{path} holds a model of the unknown kind {kind!r}. Upgrade rbfx.")
    with reading(path):
        return readers[kind](header, arrays)
