"""Tables as people save them. Nothing here imports JAX, so a bad file is reported at once."""

from .columns import Columns, read_columns
from .table import Table, read_table
from .table_options import DateOrder, DecimalMark, TableOptions
from .writing import write_csv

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
