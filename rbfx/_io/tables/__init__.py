"""Tables as people save them. Nothing here imports JAX, so a bad file is reported at once."""

from rbfx._io.tables.columns import Columns, read_columns
from rbfx._io.tables.options import DateOrder, DecimalMark, TableOptions
from rbfx._io.tables.table import Table, read_table
from rbfx._io.tables.writing import write_csv

__all__ = [
    "Columns",
    "DateOrder",
    "DecimalMark",
    "Table",
    "TableOptions",
    "read_columns",
    "read_table",
    "write_csv",
]
