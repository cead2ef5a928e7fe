"""Results as CSV."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from .cells import is_value

_BLOCK = 65_536


def write_csv(
    file: TextIO | io.TextIOBase, names: Sequence[str], columns: Sequence[np.ndarray]
) -> None:
    """Write a header and columns of floats or datetimes. A float reads back to the same bits."""
    header = [_as_text(name) for name in names]
    misleading = any(re.search(r";|^[#%>!/]", name) for name in header)  # A separator or a comment.
    quoting = csv.QUOTE_ALL if misleading else csv.QUOTE_MINIMAL
    csv.writer(file, lineterminator="\n", quoting=quoting).writerow(header)
    for start in range(0, len(columns[0]), _BLOCK):
        block = [column[start : start + _BLOCK] for column in columns]
        cells = [(part.astype(str) if part.dtype.kind == "M" else part).tolist() for part in block]
        csv.writer(file, lineterminator="\n").writerows(zip(*cells, strict=True))


def _as_text(name: str) -> str:
    """A name that a spreadsheet shows as text, and takes for neither a formula nor a number."""
    name = " ".join(name.split())
    if unicodedata.normalize("NFKC", name).startswith(tuple("=+-@")) or is_value(name):
        name = "'" + name
    # Where semicolons separate fields, a spreadsheet starts a new cell inside the name.
    return re.sub(r';(?=[ "]*[=+\-@])', ";'", name)
