"""The contents of an interpolant's file of version 1 or 2, as those of version 3.

Version 2 has other names, one plane for all the layers of a part, and a global fit under them that
is no layer. It keeps the meaning of the coordinates in their names, and does not keep the weights.
"""

import re

import numpy as np

from .._core.kernels import InverseMultiquadric, kernel_record
from .._interpolate.frame import Frame
from .._interpolate.replicates import centroids
from .._interpolate.thin_plate import ConePlate
from .._stencil.system import normalise
from .axes import DATE_SUFFIX, Axes
from .older_layers import MultiquadricOrInverse
from .stored_arrays import Arrays, Contents, Header

_RENAMED = {
    "pool.node": "replicates.node",
    "pool.share": "replicates.share",
    "pool.smoothing": "replicates.smoothing",
    "layer.trust": "layer.blending",
    "layer.fade": "fading.fade",
    "layer.turn": "layer.anisotropy",
}


def migrated(contents: Contents) -> Contents:
    if "parts" not in contents.header:
        contents = _from_version_1(contents)
    return _from_version_2(contents) if "version" in contents.header else contents


def _from_version_1(contents: Contents) -> Contents:
    """Version 1 has one part of one layer, one flat header, and no prefixes."""
    header = contents.header
    arrays = {_version_2_name(name): array for name, array in contents.arrays.items()}
    frame = Frame(arrays["0/frame.origin"], arrays["0/frame.scale"], arrays["0/frame.directions"])
    node = arrays["0/pool.node"]
    if node.max() >= len(node):
        raise ValueError("it has more nodes than points")
    # A node lay at the mean of its rows, and every local fit had the blending weight 1.
    arrays["0/levels.nodes"] = centroids(frame(arrays["data.points"]), node)
    arrays["0/0/layer.trust"] = np.ones((len(arrays["0/0/fits.radius"]), 1))
    part = header | {"continues": False, "limits": None, "kernel": None, "layers": [header]}
    record = {"owners": [], "columns": None, "dated": False, "chosen": "", "version": 1}
    return Contents(header | record | {"parts": [part]}, arrays)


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


def _under(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays directly under a prefix, by their new names."""
    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    return {_RENAMED.get(name, name): array for name, array in own.items() if "/" not in name}


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}


def _from_version_2(contents: Contents) -> Contents:
    header, old = contents
    arrays = _under(old, "")
    parts = []
    for number, part_header in enumerate(header["parts"]):
        part = _part(part_header, old, f"{number}/")
        parts.append(part.header)
        arrays |= _prefixed(f"{number}/", part.arrays)
    arrays |= _design(arrays, len(parts))

    first = header["parts"][0]
    has_defaults = first["kernel"] is not None or (
        header["method"] == "PartitionOfUnity"
        and first["layers"][0]["kernel"] == kernel_record(InverseMultiquadric())
    )
    outsides = {"0/surface.slope": "trend", "0/surface.reach": "nan", "0/surface.faces": "hull"}
    record = {
        "owners": header["owners"] or [0] * arrays["data.values"][0].size,
        "has_basis": header["chosen"] == "smoothing" or not has_defaults,
        "outside": next((word for name, word in outsides.items() if name in arrays), "extend"),
        "outliers": "drop" if header["chosen"] else "keep",
        "coordinates": _coordinates(header["names"]),
        "crs": None,
        "parts": parts,
    }
    return Contents(header | record, arrays)


def _design(arrays: Arrays, parts: int) -> Arrays:
    """The rows as they were given. A row's weight is its share of its node's precision."""
    smoothing = arrays["data.smoothing"]
    of_nodes = arrays["0/replicates.smoothing"][arrays["0/replicates.node"]]
    precisions = arrays["0/replicates.share"] / np.where(of_nodes > 0, of_nodes, np.inf)
    weights = precisions * smoothing
    is_known = weights > 0
    weights = np.where(is_known, weights / (weights[is_known].mean() if is_known.any() else 1), 1.0)
    weights *= np.any([arrays[f"{number}/replicates.is_used"] for number in range(parts)], axis=0)
    design = {"points": arrays["data.points"], "weights": weights, "smoothing": smoothing}
    kept = arrays.get("data.kept", np.ones(len(weights), bool))

    def of_all_rows(array: np.ndarray) -> np.ndarray:
        whole = np.full((len(kept), *array.shape[1:]), np.nan)
        whole[kept] = array
        return whole

    return {f"design.{name}": of_all_rows(a) if a.ndim else a for name, a in design.items()}


def _coordinates(names: list[str] | None) -> Header | None:
    """What the command wrote into the names: which are dates, or that they are unit vectors."""
    if names is None:
        return None
    *labels, value = names
    angles = re.fullmatch(r"cos\((?P<lat>.*)\) cos\((?P<lon>.*)\)", labels[0])
    if angles and Axes.on_sphere(angles["lon"], angles["lat"], value).model_names() == (*labels,):
        own = {"names": [angles["lon"], angles["lat"]], "dated": [False] * 2, "lonlat": True}
    else:
        dated = [label.endswith(DATE_SUFFIX) for label in labels]
        plain = [label.removesuffix(DATE_SUFFIX) for label in labels]
        own = {"names": plain, "dated": dated, "lonlat": False}
    return own


def _part(header: Header, old: Arrays, prefix: str) -> Contents:
    own = _under(old, prefix)
    slope = own.pop("levels.slope", None)
    layers = []
    for number, layer_header in enumerate(header["layers"]):
        kernel = layer_header["kernel"] or header["kernel"]
        layer = _local_layer(layer_header | {"kernel": kernel}, _under(old, f"{prefix}{number}/"))
        if slope is not None:
            layer.arrays.update({"plane.origin": own["levels.nodes"][0], "plane.slope": slope})
        layers.append(layer)
    if "backdrop.cluster" in own:
        layers.append(_coarse_layer(header["kernel"], own))

    absorbed = ("variogram.", "backdrop.", "envelope.")
    arrays = {name: array for name, array in own.items() if not name.startswith(absorbed)}
    arrays["replicates.is_used"] = arrays["replicates.share"] > 0
    if header["continues"]:
        arrays["surface.slope"] = old[f"{prefix}levels.slope"]
    for number, layer in enumerate(layers):
        arrays |= _prefixed(f"{number}/", layer.arrays | _own_kernels(layer))
    headers = [layer.header for layer in layers]
    return Contents(header | {"variogram": None, "layers": headers}, arrays)


def _own_kernels(layer: Contents) -> Arrays:
    """A kernel whose parameters may be traced has a copy for each patch."""
    kernel = layer.header["kernel"]
    if kernel["name"] != ConePlate.__name__:
        return {}
    parameters = [kernel["parameters"][name] for name in ("cone", "tip", "plate", "rounding")]
    return {"kernels.parameters": np.outer(parameters, np.ones(len(layer.arrays["fits.radius"])))}


def _local_layer(header: Header, arrays: Arrays) -> Contents:
    header = header | {"kind": "fading" if "fading.fade" in arrays else "local"}
    is_conical = arrays.pop("fits.conical")
    if not is_conical.any():
        return Contents(header, arrays)
    # These patches had the multiquadric, whose smoothing was multiplied by −εR.
    scales = np.where(is_conical, -arrays["fits.epsilon"] * arrays["fits.radius"], 1.0)
    coefficients = arrays["layer.coefficients"].copy()
    coefficients[..., : arrays["fits.stencils"].shape[1]] *= scales[:, None, None]
    arrays |= {"layer.coefficients": coefficients, "kernels.parameters": 1 / scales[None]}
    return Contents(header | {"kernel": kernel_record(MultiquadricOrInverse(1.0))}, arrays)


def _coarse_layer(kernel: Header, part: Arrays) -> Contents:
    cluster = part["backdrop.cluster"]
    centres = part["backdrop.centres"]
    anisotropy = part["variogram.turn"]
    _, centre, radius = normalise((centres @ anisotropy)[None])
    arrays = {
        "layer.blending": np.ones((1, 1)),
        "layer.anisotropy": anisotropy,
        "layer.coefficients": part["backdrop.coefficients"][None],
        "layer.condition": part["backdrop.condition"],
        "fits.stencils": np.arange(len(centres)).clip(max=cluster.max())[None],
        "fits.centre": np.asarray(centre),
        "fits.radius": np.asarray(radius),
        "fits.epsilon": part["variogram.epsilon"][None],
        "fits.dropped": np.zeros((1, 1 + centres.shape[1]), bool),
        "intervals.breaks": np.empty(0),
        "clusters.cluster": cluster,
        "clusters.centres": centres,
    }
    arrays |= {name: array for name, array in part.items() if name.startswith("envelope.")}
    header = {"kind": "coarse", "kernel": kernel, "degree": 1, "locator": "intervals"}
    return Contents(header, arrays)
