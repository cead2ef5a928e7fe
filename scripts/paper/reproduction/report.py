"""The report: a summary, then each of our cells beside the published one."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path

from reproduction.comparison import (
    COMPARED_METHODS,
    agreements,
    describe_gains,
    gains,
    lead_over_classic_rules,
)
from reproduction.experiments import NODE_SETS
from reproduction.methods import ADDED_METHODS, KERNELS
from reproduction.results import MISPRINT, Cell, Outcome, Results, published

_INTRODUCTION = """# The paper's results beside ours

The published numbers are those of F. Nassajian Mojarrad, M. Han Veiga, J. S. Hesthaven and
P. Öffner, *A new variable shape parameter strategy for RBF approximation using neural networks*.
An error is the mean absolute error. No network has a guard behind it.

- `nn`: the network that rbfx ships, which sees cloud features whatever the table's features are
"""


def write_report(folder: Path, results: Results) -> str:
    """Write `report.md`, and return its summary."""
    legend = "".join(f"- `{name}`: {meaning}\n" for name, meaning in ADDED_METHODS.items())
    summary = _summary(results)
    parts = [_INTRODUCTION + legend, summary, "## The tables\n\nEach cell is ours / published."]
    for (table, problem), like in _tables().items():
        cells = [cell for cell in results if (cell.table, cell.problem) == (table, problem)]
        if cells:
            parts.append(f"### {_title(like)}: {like.quantity}\n\n{_comparison(cells, results)}")
    failed = [cell for cell, outcome in results.items() if outcome.value is None]
    if failed:
        parts.append(f"{len(failed)} runs blew up. `details.csv` gives the reason for each.")
    parts.append("## Figures")
    figures = sorted((folder / "figures").glob("*.png"))
    parts += [f"![{figure.stem}](figures/{figure.name})" for figure in figures]
    (folder / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return summary


def _tables() -> dict[tuple[str, str], Cell]:
    """One published cell for each table and problem."""
    return {(cell.table, cell.problem): cell for cell in published()}


def _title(cell: Cell) -> str:
    return f"{cell.problem}, {cell.kernel}, {cell.nodes}, {cell.features}"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _summary(results: Results) -> str:
    """Four small tables, without those that have no row yet."""
    sections = [
        _section(
            "The published network's error over ours: geometric mean (worst row)",
            ["Table", *COMPARED_METHODS],
            _gain_rows(results),
        ),
        _section(
            "The networks trained here",
            ["Method", "For", "Validation stencils in the band"],
            _training_rows(results),
        ),
        _section(
            "Cells with no network",
            ["Cells", "Count", "Largest difference"],
            _agreement_rows(results),
        ),
        _section(
            "f2 on 145 nodes: the best classic rule's error over the network's",
            ["Kernel", "Nodes", "Ratio"],
            _classic_rule_rows(results),
        ),
    ]
    return "\n\n".join(section for section in sections if section)


def _section(title: str, header: list[str], rows: list[list[str]]) -> str:
    return f"## {title}\n\n{_markdown(header, rows)}" if rows else ""


def _gain_rows(results: Results) -> list[list[str]]:
    rows = []
    for (table, problem), cell in _tables().items():
        if cell.quantity != "l1_error":
            continue
        entries = [
            describe_gains(gains(results, table, method, problem)) for method in COMPARED_METHODS
        ]
        if any(entries):
            rows.append([_title(cell), *entries])
    return rows


def _training_rows(results: Results) -> list[list[str]]:
    return sorted(
        [cell.method, f"{cell.kernel}, {cell.nodes}, {cell.features}", f"{outcome.value:.1%}"]
        for cell, outcome in results.items()
        if cell.table == "training"
    )


def _agreement_rows(results: Results) -> list[list[str]]:
    return [
        [name, str(len(deviations)), f"{100 * max(deviations):.2g}%"]
        for name, deviations in agreements(results).items()
        if deviations
    ]


def _classic_rule_rows(results: Results) -> list[list[str]]:
    rows = []
    for kernel, nodes in itertools.product(KERNELS, NODE_SETS):
        lead = lead_over_classic_rules(results, kernel, nodes)
        if lead:
            rows.append([kernel, nodes, f"{lead:.3g}"])
    return rows


def _comparison(cells: list[Cell], results: Results) -> str:
    theirs = published()
    printed = [cell.method for cell in theirs if cell.table == cells[0].table]
    methods = list(dict.fromkeys(printed + [cell.method for cell in cells]))

    def show(outcome: Outcome | None, failure: str) -> str:
        if outcome is None:
            return "not run"
        return failure if outcome.value is None else f"{outcome.value:.4e}"

    def both(cell: Cell) -> str:
        text = show(results.get(cell), "blew up")
        if cell in theirs:
            text += f" / {show(theirs[cell], '-')}"
        if cell == MISPRINT:
            text += " (a misprint for e-02)"
        return text

    rows = [
        [str(n), *(both(cells[0]._replace(n=n, method=method)) for method in methods)]
        for n in sorted({cell.n for cell in cells})
    ]
    return _markdown(["n", *methods], rows)
