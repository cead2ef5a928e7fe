"""Evaluating a model and writing the results, so that a failed run changes no file."""

import contextlib
import dataclasses
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

import rbfx

from .._archive import atomic_path, is_replaceable
from .._io.tables.dates import as_datetimes
from .._io.tables.writing import write_csv
from .._progress import progress_bar, say
from .axes import Axes
from .pictures import draw
from .queries import Queries

_BLOCK = 2**18


def check_targets(targets: Sequence[Path | None], inputs: Sequence[str | Path | None]) -> None:
    """Raise now, before the long work, for a file that cannot or must not be written."""
    taken = {Path(path).resolve(): "an input" for path in inputs if path is not None}
    for target in filter(None, targets):
        if not is_replaceable(target):
            continue
        folder = target.resolve().parent
        if not all(os.access(path, os.W_OK) for path in (folder, target) if path.exists()):
            raise ValueError(f"Cannot write {target}: permission denied. Choose another place.")
        if role := taken.get(target.resolve()):
            raise ValueError(f"Cannot write {target}: it is also {role}. Choose another name.")
        taken[target.resolve()] = "another output"


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The files to write. With no `table`, the CSV goes to standard output."""

    table: Path | None
    picture: Path | None
    model: Path | None = None

    def check(self, inputs: Sequence[str | Path | None]) -> None:
        check_targets([self.table, self.picture, self.model], inputs)
        if self.table is not None and self.table.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise ValueError(f"The output is CSV, so name it {self.table.with_suffix('.csv')}.")

    def write(self, model: "rbfx.Interpolant", axes: Axes, queries: Queries | None) -> None:
        """Evaluate and write. The files take their places only when all of them are complete."""
        result = None if queries is None else (queries, _evaluate(model, axes, queries))
        with contextlib.ExitStack() as files:
            if self.model is not None:
                rbfx.save(files.enter_context(atomic_path(self.model)), model)
            if result and self.picture is not None:
                data = axes.from_model(np.asarray(model.points)), np.asarray(model.values)
                draw(files.enter_context(atomic_path(self.picture)), axes, *result, data)
            if result and self.table is not None and str(self.table) != "-":
                temporary = files.enter_context(atomic_path(self.table))
                file = files.enter_context(open(temporary, "w", encoding="utf-8", newline=""))
                with file, progress_bar("Writing", sys.stderr.isatty()):
                    _write_table(file, axes, *result)
        for path in (self.model, self.picture, self.table):
            if path is not None and str(path) != "-":
                say(f"wrote {path}")
        if result and (self.table is None or str(self.table) == "-"):
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(encoding="utf-8")
            _write_table(sys.stdout, axes, *result)


def _evaluate(model: "rbfx.Interpolant", axes: Axes, queries: Queries) -> np.ndarray:
    """The values, of shape (queries, ...). A model made in Python may have several a point."""
    blocks = []
    with progress_bar("Evaluating", sys.stderr.isatty(), len(queries.points)) as update:
        for start in range(0, len(queries.points), _BLOCK):
            block = axes.to_model(queries.points[start : start + _BLOCK])
            blocks.append(np.asarray(model(block)))
            update(advance=len(block))
    values = np.concatenate(blocks)
    if empty := np.isnan(values).reshape(len(values), -1).any(axis=1).sum():
        say(f"{empty:,} of {len(values):,} points are away from the data, and get nan")
    return values


def _write_table(file: TextIO, axes: Axes, queries: Queries, values: np.ndarray) -> None:
    names = list(axes.names)
    pairs = zip(queries.points.T, axes.dated, strict=True)
    columns = [as_datetimes(column) if dated else column for column, dated in pairs]
    for index in np.ndindex(values.shape[1:]):
        name = "_".join([axes.value, *(str(i + 1) for i in index)])
        column = values[:, *index]
        names += [f"{name}_real", f"{name}_imag"] if np.iscomplexobj(column) else [name]
        columns += [np.real(column), np.imag(column)] if np.iscomplexobj(column) else [column]
    write_csv(file, names, columns)
    file.flush()
