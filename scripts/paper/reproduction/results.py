"""The cells of the tables, ours and the published ones, and the files that hold them."""

import csv
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Cell(NamedTuple):
    """The place of one number: every column of `published.csv` but the value."""

    table: str
    problem: str
    kernel: str
    nodes: str
    features: str
    n: int
    method: str
    quantity: str = "l1_error"


class Outcome(NamedTuple):
    """A number, or `None` and the reason why there is none."""

    value: float | None
    note: str = ""


Results = dict[Cell, Outcome]

MISPRINT = Cell("poisson_2d_1_structured", "poisson", "imq", "grid", "distance", 20, "eps=10")
"""Printed with the exponent -01, for -02."""


@functools.cache
def published() -> Results:
    """The paper's cells, in its order and as printed."""
    return read_results(Path(__file__).parent.parent / "published.csv")


def read_results(path: Path) -> Results:
    """The cells of a file, or none if it does not exist yet."""
    if not path.exists():
        return {}
    lines = [line for line in path.read_text("utf-8").splitlines() if not line.startswith("#")]
    results = {}
    for row in csv.DictReader(lines):
        value = row.pop("value")
        note = row.pop("note", "")
        cell = Cell(**{**row, "n": int(row["n"])})
        results[cell] = Outcome(float(value) if value else None, note)
    return results


def write_results(folder: Path, results: Results) -> None:
    """Write `results.csv` in the form of the published tables, and everything to `details.csv`."""
    tables = list(dict.fromkeys(cell.table for cell in [*published(), *results]))
    cells = sorted(results, key=lambda c: (tables.index(c.table), c.problem, c.n))
    printed_tables = {cell.table for cell in published()}
    details = [[*Cell._fields, "value", "note"]]
    as_published = [[*Cell._fields, "value"]]
    for cell in cells:
        outcome = results[cell]
        value = "" if outcome.value is None else f"{outcome.value:.6e}"
        details.append([*cell, value, outcome.note])
        if cell.table in printed_tables:
            as_published.append([*cell, value])
    _write_rows(folder / "details.csv", details)
    _write_rows(folder / "results.csv", as_published)


def _write_rows(path: Path, rows: Iterable[list[object] | list[str]]) -> None:
    partial = path.with_suffix(".partial")  # An interrupted run keeps the last whole file.
    with open(partial, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
    partial.replace(path)
