"""A table of text cells, read from a file in whatever form it was saved."""

import dataclasses
import difflib
import itertools
import os
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from .bulk import Span, divide
from .dialects import as_plain
from .dialects.dialect import Dialect
from .layers import is_layer, read_layer
from .layout import (
    data_range,
    filled_width,
    find_header,
    folded,
    reclaimed,
    text_start,
    value_columns,
)
from .names import kind_of, without_unit
from .rows import SPACES, Row, choose_separator, is_value, sampled, split_rows
from .source import read_bytes
from .spellings import Spelling, find_spellings, respelt
from .table_options import TableOptions
from .text import decode, name_key
from .workbook import read_workbook


@dataclasses.dataclass(frozen=True)
class Bulk:
    """The blocks of a long table's text that are not among its rows.

    Attributes:
        width: The fields in a plain line.
        refine: Turns numbered lines into more rows, with notes on what it left out.
    """

    text: str
    spans: list[Span]
    width: int
    refine: Callable[[list[tuple[int, str]]], tuple[list[Row], list[str]]]


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of data in a file. Columns count from 0 here, and from 1 in every message.

    Attributes:
        source: The file's name, for messages.
        names: One name for each column, empty where it has none.
        rows: The data, or a sample. None has data beyond the last column, but some end early.
        numeric: The columns that hold numbers or dates.
        separator: What separates the fields; empty for a workbook.
        doubt: Why the header cannot be trusted, if it cannot. The names are then all empty.
        notes: What was guessed or left out, for the user to read.
        spellings: How columns were rewritten.
        missing: The marks for no data that the format declares.
        crs: The coordinate system that the file declares.
        bulk: The rest of the data, if `rows` is a sample.
    """

    source: str
    names: list[str]
    rows: list[Row]
    numeric: list[int]
    separator: str
    doubt: str | None
    notes: list[str]
    spellings: list[Spelling]
    missing: tuple[str, ...] = ()
    crs: str | None = None
    bulk: Bulk | None = None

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
    """Read a text table, packed or not, an .xlsx workbook, or a layer of points.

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
    options = options or TableOptions()
    try:
        if not piped and is_layer(source):
            text, crs, notes = read_layer(source, options.sheet)
            return dataclasses.replace(
                _from_text(source, Dialect(text), notes, wanted, ","), crs=crs
            )
        data = read_bytes(None if piped else source)
        if data.startswith(b"PK\x03\x04"):
            rows, notes = read_workbook(data, options.sheet)
            return _arranged(source, rows, [], "", (), notes, wanted)[0]
        text, notes = decode(data, options.encoding, wanted)
        del data
        return _from_text(source, as_plain(text), notes, wanted)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def _from_text(
    source: str, dialect: Dialect, notes: list[str], wanted: Sequence[str], separator: str = ""
) -> Table:
    text, (spans, blocks) = dialect.text, divide(dialect.text)
    separator = separator or choose_separator(text[: spans[0].stop if spans else 0], wanted)
    lines = (enumerate(text[a:b].removesuffix("\n").split("\n"), line) for line, _, a, b in spans)
    rows, comments = split_rows(itertools.chain.from_iterable(lines), separator)
    labelled = 0 not in value_columns(rows)
    rows, comments = reclaimed(rows, comments, labelled)
    start = text_start(rows) if separator == SPACES else None
    notes = [*notes, *dialect.notes]
    table, finish = _arranged(
        source, folded(rows, start), comments, separator, dialect.names, notes, wanted
    )

    def refine(lines: list[tuple[int, str]]) -> tuple[list[Row], list[str]]:
        rows, comments = reclaimed(*split_rows(lines, separator), labelled)
        return finish(folded(rows, start), comments)

    width = statistics.mode(len(row.cells) for row in rows[-100:])
    bulk = Bulk(text, blocks, width, refine) if blocks else None
    return dataclasses.replace(table, missing=dialect.missing, bulk=bulk)


def _arranged(
    source: str,
    rows: list[Row],
    comments: list[Row],
    separator: str,
    declared: Sequence[str],
    notes: list[str],
    wanted: Sequence[str],
) -> tuple[Table, Callable[[list[Row], list[Row]], tuple[list[Row], list[str]]]]:
    """The table of these rows, and the function that prepares more rows of its data."""
    seen, numeric = rows, value_columns(rows)
    if rows and not numeric:  # Every column may be spelt in some other way.
        width = statistics.mode(len(row.cells) for row in rows)
        spellings = [s for s in find_spellings(sampled(rows), [""] * width) if s.column < width]
        numeric = value_columns(seen := respelt(rows, spellings, width))
    if not numeric:
        raise ValueError(
            "it has no rows of numbers. Expected one point a line, with commas, semicolons, "
            "tabs or spaces between the columns."
            if rows
            else "it is empty. Check the export that made it."
        )
    start, end = data_range(seen, numeric, wanted)
    body = rows[start:end]
    width = max(statistics.multimode(filled_width(row.cells) for row in sampled(body)))
    typical = next(row for row in sampled(body) if filled_width(row.cells) == width)
    first = Row(body[0].line, typical.cells)
    header = find_header(rows[:start], comments, first, numeric, separator, wanted)
    header = Row(0, list(declared)) if declared else header

    if above := [row.line for row in rows[:start] if header is None or row.line != header.line]:
        notes.append(f"ignored {_lines(above)} above the data")
    if end < len(rows):
        notes.append(f"ignored {_lines([row.line for row in rows[end:]])} below the data")

    names, doubt = [], None
    if header is not None:
        names = [" ".join(cell.split()) for cell in header.cells[: filled_width(header.cells)]]
        if separator == SPACES and width == numeric[-1] + 2 and len(names) >= width - 1:
            names = [*names[: width - 1], " ".join(names[width - 1 :])]  # Words end each line.
        elif len(header.cells) < width or len(names) > max(len(row.cells) for row in body):
            doubt = f"line {header.line}" if header.line else "the header"
            doubt += f" has {len(names)} names but line {typical.line} has {width} fields"
            names = []
    width = max(width, len(names), numeric[-1] + 1)
    names += [""] * (width - len(names))

    def own(rows: list[Row]) -> list[Row]:
        """Without the header, which files that were joined end to end repeat."""
        return rows if header is None else [row for row in rows if row.cells != header.cells]

    spellings = find_spellings(sampled(own(body)), names)

    def finish(rows: list[Row], comments: list[Row]) -> tuple[list[Row], list[str]]:
        notes = _check_ends(rows := own(rows), width, separator)
        hidden = [line for line, cells in comments if _could_be_data(cells[1:], numeric, width)]
        notes += [f"left out as comments, though they hold data: {listed(hidden)}"] * bool(hidden)
        return respelt(rows, spellings, width), notes

    body, more = finish(body, comments)
    if not body:
        raise ValueError("it has no rows of numbers below its header. Check the export.")
    names += [""] * (max([0, *(s.column + 1 for s in spellings)]) - width)
    for spelling in spellings:
        names[spelling.column] = spelling.name or names[spelling.column]
    numeric = sorted({*numeric, *(s.column for s in spellings)})
    return Table(source, names, body, numeric, separator, doubt, notes + more, spellings), finish


def _could_be_data(cells: list[str], numeric: list[int], width: int) -> bool:
    return numeric[-1] < len(cells) <= width and all(is_value(cells[k]) for k in numeric)


def _check_ends(rows: list[Row], width: int, separator: str) -> list[str]:
    """Raise for a row with too many fields. Between blanks, a remark may follow them."""
    remarks = []
    for line, cells in rows:
        if len(cells) <= width or not any(cells[width:]) or cells[width].startswith("#"):
            continue
        if separator != SPACES or not cells[width][:1].isalpha() or is_value(cells[width]):
            raise ValueError(
                f"line {line} has {filled_width(cells)} fields, but the table has {width} "
                "columns. Correct the line, and put quotes around a field that holds the separator."
            )
        remarks.append(line)
    return [f"ignored the words at the end of {listed(remarks)}"] * bool(remarks)


def listed(lines: Iterable[int | np.integer]) -> str:
    """The first few of some lines, as text."""
    first = list(itertools.islice(lines, 6))
    return (
        f"line{'s' * (len(first) > 1)} {', '.join(map(str, first[:5]))}{', ...' * (len(first) > 5)}"
    )


def _lines(numbers: list[int]) -> str:
    return f"line {numbers[0]}" if len(numbers) == 1 else f"lines {numbers[0]} to {numbers[-1]}"
