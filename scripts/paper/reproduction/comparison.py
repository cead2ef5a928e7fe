"""How our cells compare with the published ones, in a few numbers."""

import math
import statistics
from collections.abc import Callable, Iterable

from reproduction.methods import ADDED_METHODS, CLASSIC_RULES
from reproduction.results import MISPRINT, Cell, Results, published

COMPARED_METHODS = ("nn", *ADDED_METHODS)
# Past this condition a cell's digits are rounding noise, in the paper and here.
_LARGEST_CONDITION = 1e11


def gains(results: Results, table: str, method: str, problem: str | None = None) -> list[float]:
    """Row by row, the published network's error over a method's. A blow-up gains nothing."""
    ratios = []
    for cell, theirs in published().items():
        if (cell.table, cell.method) == (table, "nn") and problem in (None, cell.problem):
            ours = results.get(cell._replace(method=method))
            if ours is not None and theirs.value is not None:
                ratios.append(0.0 if ours.value is None else theirs.value / ours.value)
    return ratios


def deviations(results: Results, chosen: Callable[[Cell], bool]) -> list[float]:
    """The relative difference between our value and the published one, for the chosen cells."""
    found = []
    for cell, theirs in published().items():
        if cell in results and theirs.value is not None and chosen(cell):
            ours = results[cell].value
            meant = theirs.value / 10 if cell == MISPRINT else theirs.value
            found.append(math.inf if ours is None else abs(ours / meant - 1))
    return found


def agreements(results: Results) -> dict[str, list[float]]:
    """The deviations of each group of cells that involves no network and should reproduce."""

    def is_even_heat(cell: Cell) -> bool:
        return cell.table.startswith("heat") and cell.nodes == "equidistant"

    def is_well_conditioned_poisson(cell: Cell) -> bool:
        stencil = cell._replace(table="shape", problem="stencil", quantity="condition")
        condition = results[stencil].value if stencil in results else None
        is_fixed = cell.table.startswith("poisson") and cell.method.startswith("eps")
        return is_fixed and condition is not None and condition < _LARGEST_CONDITION

    groups: dict[str, Callable[[Cell], bool]] = {
        "Poisson, fixed ε, condition below 1e11": is_well_conditioned_poisson,
        "Heat, equidistant, FDM and FEM": lambda c: is_even_heat(c) and c.method in ("fdm", "fem"),
        "Heat, equidistant, ε = 10 and 100 at N = 10": lambda c: (
            is_even_heat(c) and c.n == 10 and c.method in ("eps=10", "eps=100")
        ),
        "2-D interpolation, ε = 10, n = 20 to 80": lambda c: (
            c.table.startswith("interpolation_2d") and c.method == "eps=10" and 20 <= c.n <= 80
        ),
    }
    return {name: deviations(results, chosen) for name, chosen in groups.items()}


def lead_over_classic_rules(results: Results, kernel: str, nodes: str) -> float | None:
    """On f2 with 145 nodes, the best classic rule's error over the shipped network's."""
    cell = Cell("interpolation_1d", "f2", kernel, nodes, "distance", 145, "nn")
    found = [results.get(cell._replace(method=method)) for method in ("nn", *CLASSIC_RULES)]
    errors = [outcome.value for outcome in found if outcome and outcome.value]
    if len(errors) < len(found):
        return None
    network, *classic = errors
    return min(classic) / network


def describe_gains(ratios: Iterable[float]) -> str:
    """The geometric mean, and in brackets the worst row."""
    ratios = list(ratios)
    finished = [ratio for ratio in ratios if ratio]
    parts = []
    if finished:
        parts.append(f"{_short(statistics.geometric_mean(finished))} ({_short(min(finished))})")
    if len(finished) < len(ratios):
        parts.append(f"{len(ratios) - len(finished)} blew up")
    return ", ".join(parts)


def _short(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
