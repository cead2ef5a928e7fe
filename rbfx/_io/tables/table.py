"""A table of text cells, read from a file in whatever form it was saved."""

import dataclasses
import difflib
import os
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

from .layout import SAMPLE, data_range, filled_width, find_header, value_columns
from .rows import Row, split_text
from .table_options import TableOptions
from .text import decode, name_key
from .workbook import read_workbook


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of data in a file. Columns count from 0 here, and from 1 in every message.

    Attributes:
        source: The file's name, for messages.
        names: One name for each column, empty where it has none.
        rows: The data. No row has anything beyond the last column, but a row may end early.
        numeric: The columns that hold numbers or dates.
        separator: What separates the fields; empty for a workbook.
        doubt: Why the header cannot be trusted, if it cannot. The names are then all empty.
        notes: What was guessed or left out, for the user to read.
    """

    source: str
    names: list[str]
    rows: list[Row]
    numeric: list[int]
    separator: str
    doubt: str | None
    notes: list[str]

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
        raise ValueError(f"{self.source} has no column {choice!r}. {self.listing()}{hint}")

    def require_sound_header(self) -> None:
        """Raise if it is unclear which name belongs to which column."""
        if self.doubt:
            raise ValueError(
                f"{self.source}: {self.doubt}, so it is unclear which name belongs to which "
                "column. Correct the header (or put # before it if it is a title), or choose "
                "the columns by number, as in --coords 2 --value 3."
            )


def read_table(
    path: str | os.PathLike[str], options: TableOptions | None = None, wanted: Sequence[str] = ()
) -> Table:
    """Read a text table or an .xlsx workbook.

    Args:
        path: The file, or "-" for standard input.
        options: Answers to what the file leaves open.
        wanted: Names that will be looked up. They help to find the header and the code page.

    Raises:
        ValueError: The file is missing, is not a table, or has rows of conflicting lengths.
    """
    piped = os.fspath(path) == "-"
    source = "standard input" if piped else os.fspath(path)
    if not piped and (Path(path).is_dir() or not Path(path).exists()):
        raise ValueError(f"There is no file {source}. Check the name and the folder.")
    data = sys.stdin.buffer.read() if piped else Path(path).read_bytes()
    try:
        return _parse(source, data, options or TableOptions(), wanted)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def _parse(source: str, data: bytes, options: TableOptions, wanted: Sequence[str]) -> Table:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel file. Save it as plain .xlsx or as CSV.")
    if data.startswith(b"PK\x03\x04"):
        (rows, notes), comments, separator = read_workbook(data, options.sheet), [], ""
    else:
        text, notes = decode(data, options.encoding, wanted)
        rows, comments, separator = split_text(text, wanted)
    if not (numeric := value_columns(rows)):
        raise ValueError(
            "it has no rows of numbers. Expected one point a line, with commas, semicolons, "
            "tabs or spaces between the columns."
            if rows
            else "it is empty. Check the export that made it."
        )
    start, end = data_range(rows, numeric, wanted)
    body = rows[start:end]
    sample = body[:: len(body) // SAMPLE + 1]
    width = max(statistics.multimode(filled_width(row.cells) for row in sample))
    typical = next(row for row in sample if filled_width(row.cells) == width)
    first = Row(body[0].line, typical.cells)
    header = find_header(rows[:start], comments, first, numeric, separator, wanted)

    if above := [row.line for row in rows[:start] if header is None or row.line != header.line]:
        notes.append(f"ignored {_lines(above)} above the data")
    if end < len(rows):
        notes.append(f"ignored {_lines([row.line for row in rows[end:]])} below the data")

    names, doubt = [], None
    if header is not None:
        body = [row for row in body if row.cells != header.cells]  # Files joined end to end.
        names = [" ".join(cell.split()) for cell in header.cells[: filled_width(header.cells)]]
        if len(header.cells) < width or len(names) > max(len(row.cells) for row in body):
            doubt = f"line {header.line} has {len(names)} names but line {typical.line} has "
            doubt, names = f"{doubt}{width} fields", []
    width = max(width, len(names), numeric[-1] + 1)
    for line, cells in body:
        if len(cells) > width and any(cells[width:]) and not cells[width].startswith("#"):
            raise ValueError(
                f"line {line} has {filled_width(cells)} fields, but the table has {width} "
                "columns. Correct the line, and put quotes around a field that holds the separator."
            )
    names += [""] * (width - len(names))
    return Table(source, names, body, numeric, separator, doubt, notes)


def _lines(numbers: list[int]) -> str:
    return f"line {numbers[0]}" if len(numbers) == 1 else f"lines {numbers[0]} to {numbers[-1]}"
