"""Results as CSV."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from typing import TextIO

import numpy as np
import pyarrow.csv

from .cells import from_numpy, from_texts, is_value

_BLOCK = 65_536


def write_csv(
    file: TextIO | io.TextIOBase, names: Sequence[str], columns: Sequence[np.ndarray]
) -> None:
    """Write a header and columns of floats or datetimes. A float reads back to the same bits."""
    header = [_as_text(name) for name in names]
    misleading = any(re.search(r";|^[#%>!/]", name) for name in header)  # A separator or a comment.
    quoting = csv.QUOTE_ALL if misleading else csv.QUOTE_MINIMAL
    csv.writer(file, lineterminator="\n", quoting=quoting).writerow(header)
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    for start in range(0, len(columns[0]), _BLOCK):
        block = [column[start : start + _BLOCK] for column in columns]
        cells = [from_texts(x.astype(str)) if x.dtype.kind == "M" else from_numpy(x) for x in block]
        rows = io.BytesIO()
        pyarrow.csv.write_csv(pyarrow.Table.from_arrays(cells, list(names)), rows, options)
        file.write(rows.getvalue().decode())


def _as_text(name: str) -> str:
    """A name that a spreadsheet shows as text, and takes for neither a formula nor a number."""
    name = " ".join(name.split())
    if unicodedata.normalize("NFKC", name).startswith(tuple("=+-@")) or is_value(name):
        name = "'" + name
    # Where semicolons separate fields, a spreadsheet starts a new cell inside the name.
    return re.sub(r';(?=[ "]*[=+\-@])', ";'", name)
