"""A table of named columns, read from a file in whatever form it was saved."""

import contextlib
import dataclasses
import difflib
import functools
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from ..text import decode, find_encoding
from .cells import Column, Indices, is_value, spread, take, texts
from .names import kind_of, name_key, without_unit
from .numbers import LONGEST_VALUE, is_missing
from .source import explained, unpack
from .spellings import Spelling, find_spellings
from .table_options import TableOptions

_LAYERS = (".geojson", ".json", ".geojsonl", ".shp", ".gpkg", ".fgb", ".parquet", ".geoparquet")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


@dataclasses.dataclass(frozen=True)
class Table:
    """The data in a file. Columns count from 0 here, and from 1 in every message.

    Attributes:
        source: The file's name, for messages.
        names: One name for each column, empty where it has none.
        columns: The cells, as text or with the type that the file gives them.
        lines: The line of the file that each row came from.
        notes: What was guessed or left out, for the user to read.
        separator: What separates the fields, if the file is text.
        doubt: Why the header cannot be trusted, if it cannot. The names are then all empty.
        short: For each line that ends before the last column of numbers, how many fields it has.
        missing: The marks for no data that the format declares.
        crs: The coordinate system that the file declares, as WKT or an authority's code.
        geometry: The columns of the x and y to which that system applies.
    """

    source: str
    names: list[str]
    columns: list[Column]
    lines: Indices
    notes: list[str]
    separator: str = ""
    doubt: str | None = None
    short: dict[int, int] = dataclasses.field(default_factory=dict)
    missing: tuple[str, ...] = ()
    crs: str | None = None
    geometry: tuple[int, int] = (0, 1)

    @functools.cached_property
    def sampled(self) -> list[Column]:
        """Some of the rows, as the file has them."""
        return take(self.columns, spread(len(self.lines), len(self.columns)))

    @functools.cached_property
    def spellings(self) -> list[Spelling]:
        """How columns must be rewritten before they are numbers or dates."""
        return find_spellings(self.names, [_present(texts(cells)) for cells in self.sampled])

    @functools.cached_property
    def samples(self) -> list[list[str]]:
        """Some of each column's cells, as rewritten, without the missing ones."""
        cells = [texts(column) for column in self.sampled]
        for spelling in self.spellings:
            cells[spelling.column] = spelling.rewritten(self.sampled)
        return [_present(column) for column in cells]

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The columns that hold numbers or dates."""
        samples = enumerate(self.samples)
        return [k for k, cells in samples if 2 * sum(map(is_value, cells)) >= len(cells) > 0]

    def kind(self, column: int) -> str | None:
        """A column's role, as far as its cells or its name tell."""
        told = (own.kind for own in self.spellings if own.column == column and own.kind)
        return next(told, None) or kind_of(self.names[column])

    def label(self, column: int) -> str:
        """A column as messages name it."""
        name = self.names[column]
        return f"column {column + 1}" + (f" ({name!r})" if name else "")

    def listing(self) -> str:
        """The columns, as a sentence."""
        if not any(self.names):
            return f"It has no header, and its columns are numbered 1 to {len(self.names)}."
        named = [f"{number} {name!r}" for number, name in enumerate(self.names[:40], 1)]
        return f"Its columns are {', '.join(named)}{', ...' * (len(self.names) > 40)}."

    def named(self, name: str) -> list[int]:
        """The columns with this name. Letter case counts only where it tells columns apart."""
        alike = [i for i, own in enumerate(self.names) if own and name_key(own) == name_key(name)]
        bare = [
            i
            for i, own in enumerate(self.names)
            if own and name_key(without_unit(own)) == name_key(name)
        ]
        alike = alike or bare
        return [i for i in alike if self.names[i] == name.strip()] or alike

    def find(self, choice: str) -> int:
        """The column with a name or, failing that, with a number from 1."""
        found = self.named(choice)
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(
                f"{self.source}: {' and '.join(map(self.label, found))} have the same name. "
                "Choose one by its number."
            )
        if choice.strip().isdecimal() and 1 <= int(choice) <= len(self.names):
            return int(choice) - 1
        self.require_sound_header()
        close = difflib.get_close_matches(choice, self.names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if not all(name.isascii() for name in self.names):
            hint += (
                " If those names look wrong, give the file's code page, as in --encoding cp1251."
            )
        raise ValueError(f"{self.source} has no column {choice!r}. {self.listing()}{hint}")

    def require_sound_header(self) -> None:
        """Raise if it is unclear which name belongs to which column."""
        if self.doubt:
            raise ValueError(
                f"{self.source}: {self.doubt}, so it is unclear which name belongs to which "
                "column. Correct the header (or put # before it if it is a title), or choose "
                "the columns by number, as in --coords 2 --value 3."
            )


def _present(cells: list[str]) -> list[str]:
    return [cell[:LONGEST_VALUE] for cell in cells if not is_missing(cell)]


def read_table(
    path: str | os.PathLike[str], options: TableOptions | None = None, wanted: Sequence[str] = ()
) -> Table:
    """Read a text table, a workbook or a layer of points, packed or not.

    Args:
        path: The file, or "-" for standard input.
        options: Answers to what the file leaves open.
        wanted: Names that will be looked up. They help to find the header.

    Raises:
        ValueError: The file is missing, is not a table, or has rows of conflicting lengths.
    """
    from .points import with_wkt_points

    file = None if os.fspath(path) == "-" else Path(path)
    source = os.fspath(path) if file else "standard input"
    if file and (file.is_dir() or not file.exists()):
        raise ValueError(f"There is no file {source}. Check the name and the folder.")
    try:
        table = with_wkt_points(_read(source, file, options or TableOptions(), wanted))
        if not table.numeric:
            raise ValueError("it has no rows of numbers. Check the export that made it.")
        return table
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def _read(source: str, file: Path | None, options: TableOptions, wanted: Sequence[str]) -> Table:
    from .delimited import read_text
    from .layers import read_layer
    from .workbook import read_workbook

    if file and file.suffix.lower() in _LAYERS:
        return read_layer(source, file, options.sheet)
    with file.open("rb") if file else contextlib.nullcontext(sys.stdin.buffer) as stream:
        data = unpack(stream)
    found = find_encoding(data.removesuffix(b"\x1a"))  # DOS ends a text so.
    is_named_workbook = file is not None and file.suffix.lower() in _WORKBOOKS
    if found is None and (is_named_workbook or not options.encoding):
        return read_workbook(source, data, options.sheet, wanted)
    with explained("--encoding is wrong ({}). Try utf-8, cp1250 or cp1251."):
        text = decode(data, options.encoding or found)
    del data
    table = read_text(source, text, wanted)
    if not options.encoding and str(found).endswith("1252"):
        table.notes.append("not UTF-8, so read as cp1252; set --encoding if a name looks wrong")
    return table
