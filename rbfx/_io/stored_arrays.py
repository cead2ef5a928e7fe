"""The arrays of a saved interpolant: their names and shapes, and the check of a file's.

An array is named `group.field`, where the group is an object of `_interpolate` and the field is
its attribute. docs/formats.md says what each one holds.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Shaped

Arrays: TypeAlias = dict[str, Shaped[np.ndarray, "..."]]
Header: TypeAlias = dict[str, Any]
"""A JSON object."""
Fields: TypeAlias = dict[str, Any]
"""A group's arrays by field, with None for those that are absent: the arguments of its class."""

# The axes of each array. Axes of one name have one length, and "..." is any shape. `span` is the
# number of directions that the points span, and `columns` that of the real entries of a value.
_BOX = {"lower": "span", "upper": "span", "margin": "span"}
_AXES = {
    # Of the model:
    "data": {"points": "points dimension", "values": "...", "smoothing": "...", "kept": "rows"},
    "design": {
        "points": "rows dimension",
        "weights": "rows",
        "smoothing": "...",
        "covariates": "rows covariates",
        "gradients": "rows dimension",
    },
    # Of a part:
    "frame": {"origin": "dimension", "scale": "dimension", "directions": "axes span"},
    "bounds": _BOX,
    "surface": {
        "slope": "span columns",
        "reach": "nodes",
        "faces": "faces face_terms",
        "nodal": "nodes columns",
    },
    "transform": {"ratio": "columns", "unit": "columns", "top": "columns"},
    "drift": {
        "centre": "covariates",
        "covariates": "points covariates",
        "weights": "covariates points",
        "root": "covariates covariates",
        "coefficients": "covariates columns",
    },
    "limits": {"widths": "ends limited_columns"},
    "levels": {"nodes": "nodes span"},
    "replicates": {"node": "points", "share": "points", "is_used": "points", "smoothing": "nodes"},
    "covariance": {"anisotropy": "span span", "epsilon": "", "nugget": "", "variance": ""},
    "bumps": {
        "rows": "bumps",
        "shares": "bumps",
        "centres": "bumps span",
        "radii": "bumps",
        "anisotropy": "span span",
        "heights": "bumps columns",
    },
    # Of a layer:
    "layer": {
        "blending": "patches entries",
        "anisotropy": "span span",
        "coefficients": "patches functions unknowns",
        "condition": "patches",
    },
    "plane": {"origin": "span", "slope": "span columns"},
    "box": _BOX,
    "fits": {
        "stencils": "patches size",
        "centre": "patches span",
        "radius": "patches",
        "epsilon": "patches",
        "dropped": "patches monomials",
        "stretch": "patches span span",
    },
    "hermite": {"functionals": "patches size readings functions jet", "units": "patches readings"},
    "slopes": {"slopes": "nodes dimension"},
    "kernels": {"parameters": "parameters patches"},
    "fading": {"fade": "patches"},
    "clusters": {"cluster": "nodes", "centres": "size span"},
    "envelope": {"centre": "span", "normals": "span normals"},
    "cover": {
        "lower": "boxes span",
        "upper": "boxes span",
        "leaf": "patches",
        "axis": "boxes",
        "child": "boxes",
        "escape": "boxes",
        "patch": "boxes",
    },
    "intervals": {"breaks": "breaks"},
    "nearest": {"nodes": "patches span"},
}


class _IndexRange(NamedTuple):
    """The axis that some indices count along, and their least value: −1 stands for none."""

    axis: str
    least: int = 0


_INDICES = {
    "replicates.node": _IndexRange("nodes"),
    "bumps.rows": _IndexRange("points"),
    "clusters.cluster": _IndexRange("size"),
    "fits.stencils": _IndexRange("nodes"),
    "cover.leaf": _IndexRange("boxes"),
    "cover.axis": _IndexRange("span"),
    "cover.child": _IndexRange("boxes", least=-1),
    "cover.escape": _IndexRange("boxes", least=-1),
    "cover.patch": _IndexRange("patches", least=-1),
}
_MASKS = ("data.kept", "fits.dropped", "replicates.is_used")


class Contents(NamedTuple):
    """What is stored of a model, a part or a layer."""

    header: Header
    arrays: Arrays


class Stored(NamedTuple):
    """The checked arrays of a model, a part or a layer, and the lengths of all axes so far."""

    groups: dict[str, Fields]
    lengths: dict[str, int]


def collect_arrays(prefix: str, groups: Mapping[str, object]) -> Arrays:
    """The arrays of these objects under their stored names. An object or a field may be None."""
    arrays = {}
    for group, source in groups.items():
        for field in _AXES[group]:
            array = getattr(source, field, None)
            if array is not None:
                arrays[f"{prefix}{group}.{field}"] = np.asarray(array)
    return arrays


def read_groups(arrays: Arrays, prefix: str, known_lengths: Mapping[str, int]) -> Stored:
    """The arrays directly under a prefix, once their shapes, types and indices are checked.

    JAX clamps an index that is out of range, so a damaged file would otherwise give wrong values.
    """
    own = {}
    for name, array in arrays.items():
        key = name.removeprefix(prefix)
        if name.startswith(prefix) and "/" not in key:
            own[key] = array

    groups = {}
    lengths = dict(known_lengths)
    for key, array in own.items():
        group, _, field = key.partition(".")
        axes = _AXES[group][field]
        if axes != "...":
            for axis, length in zip(axes.split(), array.shape, strict=True):
                if lengths.setdefault(axis, length) != length:
                    raise ValueError(f"{key} has the shape {array.shape}")
        groups.setdefault(group, dict.fromkeys(_AXES[group]))[field] = array
    for key, array in own.items():
        if not _has_valid_entries(key, array, lengths):
            raise ValueError(f"{key} holds values of the wrong type, or out of range")
    return Stored(groups, lengths)


def _has_valid_entries(key: str, array: Shaped[np.ndarray, "..."], lengths: dict[str, int]) -> bool:
    if key in _MASKS:
        return array.dtype.kind == "b"
    if key not in _INDICES:
        return array.dtype.kind in "fc"
    indices = _INDICES[key]
    in_range = indices.least <= array.min() and array.max() < lengths[indices.axis]
    return array.dtype.kind == "i" and bool(in_range)
