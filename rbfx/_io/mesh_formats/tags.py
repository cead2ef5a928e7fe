"""Groups from arrays of numbers on the cells, such as material numbers."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Num

from ..._runtime.types import Rows
from ..cell_kinds import CellBlock

# Words in the names of arrays that label cells, from the surest to the least sure.
_LABEL_WORDS = (
    "physical|material|(^|[^a-z])mat([^a-z]|$|id)|region|domain|boundary",
    "tag|mark|label|group|zone|block|attribute|property|entityids|objectid|:ref|:index",
)
_BOOKKEEPING = "^vtk|geometrical|partition|ghost|rank|proc|(global|pedigree).*id|^cell_ids$"


def groups_of(tags: Rows, names: Mapping[int, str] | None = None) -> dict[str, Rows]:
    """The rows with each tag but 0, under its name, or else its number."""
    found: dict[str, list[int]] = {}
    for tag in np.setdiff1d(tags, [0]).tolist():
        found.setdefault((names or {}).get(tag, str(tag)), []).append(tag)
    return {name: np.flatnonzero(np.isin(tags, own)) for name, own in found.items()}


def with_tag_groups(
    blocks: list[CellBlock],
    arrays: Mapping[str, Sequence[Num[np.ndarray, "..."]]],
    names: Mapping[tuple[int, int], str],
) -> list[CellBlock]:
    """The blocks with a group for each number in the array that labels their cells.

    If several arrays have an equal claim, a group is called "array=number".

    Args:
        blocks: Cells of any dimensions.
        arrays: By name, the values on each block.
        names: Those of some groups, by their dimension and number.
    """
    top = max((block.dimension for block in blocks), default=0)
    blocks = [block._replace(groups=dict(block.groups)) for block in blocks]
    for dimension in (top, top - 1):
        own = [k for k, block in enumerate(blocks) if block.dimension == dimension]
        if not own:
            continue
        values = {key: np.concatenate([array[k] for k in own]) for key, array in arrays.items()}
        chosen = _label_arrays(values)
        for key in chosen:
            for tag in _labels(key, values[key], are_cells=dimension == top):
                name = names.get((dimension, tag), f"{key}={tag}" if len(chosen) > 1 else str(tag))
                for k in own:
                    blocks[k].groups[name] = np.flatnonzero(arrays[key][k] == tag)
    return blocks


def _label_arrays(arrays: Mapping[str, Num[np.ndarray, "..."]]) -> list[str]:
    """The arrays of whole numbers that are likeliest to be labels, and not results or counters."""
    candidates = [
        key
        for key, values in arrays.items()
        if values.size == len(values)
        and (values == np.round(values)).all()
        and np.isfinite(values).all()
        and _labels(key, values, are_cells=True)
        and not re.search(_BOOKKEEPING, key, re.IGNORECASE)
    ]
    for words in _LABEL_WORDS:
        named = [key for key in candidates if re.search(words, key, re.IGNORECASE)]
        if named:
            return named
    integers = [key for key in candidates if arrays[key].dtype.kind in "iu"]
    return [key for key in integers if len(np.unique(arrays[key])) < len(arrays[key])]


def _labels(key: str, values: Num[np.ndarray, "..."], are_cells: bool) -> list[int]:
    """The numbers that stand for groups. Programs write −1 or 0 on what is in none."""
    numbers = np.unique(values).astype(np.int64).tolist()
    if numbers[0] == -1:
        numbers.remove(-1)
    # But materials are often counted from 0.
    zero_is_a_group = are_cells and len(numbers) > 1 and not re.search(":physical|:ref", key)
    return [number for number in numbers if number != 0 or zero_is_a_group]
