"""The command line of the reproduction, and its loop over the cells."""

import argparse
import importlib.util
import math
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from reproduction.experiments import EXPERIMENTS, TRAINED_NETWORKS
from reproduction.methods import Study
from reproduction.report import write_report
from reproduction.results import Cell, Outcome, Results, read_results, write_results

_Item = TypeVar("_Item")
_STAGES = [*EXPERIMENTS, "illustrations"]
_QUICK = 80


def _parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--quick", action="store_true", help=f"keep to n <= {_QUICK} in the tables")
    add("--out", type=Path, default=Path("out/paper"), metavar="DIR", help="(%(default)s)")
    add("--only", nargs="+", choices=_STAGES, metavar="NAME", help=f"of {', '.join(_STAGES)}")
    add("--methods", nargs="+", metavar="NAME", help="only these columns, such as nn eps=10")
    add("--sizes", nargs="+", type=int, metavar="N", help="only these rows, such as 10 20")
    add("--resume", action="store_true", help="skip the cells that the folder already has")
    return parser


def main(arguments: Sequence[str] | None = None, description: str | None = None) -> int:
    """Run the chosen experiments, then draw the figures and write the report."""
    parser = _parser(description)
    options = parser.parse_args(arguments)
    if importlib.util.find_spec("matplotlib") is None:
        parser.error('the figures need matplotlib. Run pip install ".[plot]" in the rbfx folder.')
    from reproduction.convergence import draw_convergence
    from reproduction.illustrations import ILLUSTRATIONS

    study = Study(options.out, _QUICK if options.quick else math.inf)
    stages = options.only or _STAGES
    plan = {
        name: [
            cell
            for cell in experiment.cells(study)
            if cell.method in (options.methods or [cell.method])
            and cell.n in (options.sizes or [cell.n])
        ]
        for name, experiment in EXPERIMENTS.items()
        if name in stages
    }
    if plan and not any(plan.values()):
        parser.error("those experiments have no cell with such a method and size.")
    try:
        (study.folder / "figures").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {study.folder}: {error.strerror}.")

    results = read_results(study.folder / "details.csv")
    for name, cells in plan.items():
        due = [cell for cell in cells if not (options.resume and cell in results)]
        _measure(name, due, study, results)
    if "illustrations" in stages:
        for illustrate in _track("illustrations", ILLUSTRATIONS):
            illustrate(study)
    draw_convergence(study.folder, results, {c.table for cells in plan.values() for c in cells})
    print(write_report(study.folder, results))
    print(f"\nThe report is {study.folder / 'report.md'}.")
    return 0


def _measure(name: str, cells: list[Cell], study: Study, results: Results) -> None:
    """Measure cells into `results`, saving as it goes so that an interrupted run can resume."""
    known: dict[Cell, Outcome] = {}
    saved = time.monotonic()
    try:
        for cell in _track(name, cells):
            # A column that is not trained on the features is the same in every table that has it.
            trained = cell.method in TRAINED_NETWORKS
            same = cell._replace(table="", features=cell.features if trained else "")
            if same not in known:
                known[same] = EXPERIMENTS[name].measure(study, cell)
            results[cell] = known[same]
            if time.monotonic() > saved + 2:
                write_results(study.folder, results)
                saved = time.monotonic()
    finally:
        write_results(study.folder, results)


def _track(name: str, items: Sequence[_Item]) -> Iterable[_Item]:
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as progress:
        yield from progress.track(items, description=f"{name:<16}")
