"""The experiments that give numbers: which cells each has, and how a cell is measured."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import rbfx
from reproduction.baselines import heat_baseline
from reproduction.methods import (
    ADDED_METHODS,
    CLASSIC_RULES,
    KERNELS,
    Study,
    attempt,
    fraction_in_band,
    with_time_limit,
)
from reproduction.problems import CURVES, Array, heat_solution, line_nodes, square_grid
from reproduction.results import Cell, Outcome, published
from reproduction.solvers import HEAT_TIMES, fit_curve, fit_surface, solve_heat, solve_poisson

NODE_SETS = ("equidistant", "non_equidistant")
FIXED_1D = ("eps=10", "eps=100", "eps=1000")
TRAINED_NETWORKS = ("nn_retrained", "nn_printed")
NETWORKS = ("nn", *TRAINED_NETWORKS)


class Experiment(NamedTuple):
    """A list of cells for a study, and the function that measures one of them."""

    cells: Callable[[Study], list[Cell]]
    measure: Callable[[Study, Cell], Outcome]


def _mean_error(computed: Array, exact: Array) -> float:
    return float(np.abs(computed - exact).mean())


def _table_cells(prefix: str) -> Callable[[Study], list[Cell]]:
    """The published cells of some tables, and our further methods beside each `nn` error."""

    def cells(study: Study) -> list[Cell]:
        printed = [c for c in published() if c.table.startswith(prefix) and c.n <= study.largest]
        learned = [c for c in printed if c.method == "nn" and c.quantity == "l1_error"]
        return printed + [c._replace(method=method) for c in learned for method in ADDED_METHODS]

    return cells


def _refinements(study: Study, size: int = 10) -> list[int]:
    """The node counts made by halving the gaps of one stencil. Curves are cheap, so go further."""
    counts = [(size - 1) * 2**level + 1 for level in range(13)]
    return [count for count in counts if count <= min(20_000, 8 * study.largest)]


def _curve_cells(study: Study) -> list[Cell]:
    cells = []
    for problem, kernel, nodes in itertools.product(CURVES, KERNELS, NODE_SETS):
        methods = [("distance", method) for method in (*NETWORKS, *FIXED_1D, *CLASSIC_RULES)]
        if kernel == "imq":
            methods += [("coordinate", method) for method in TRAINED_NETWORKS]
        if nodes == "equidistant":
            methods += [("distance", "nn_size=5"), ("distance", "nn_size=7")]
        for features, method in methods:
            size = int(method.removeprefix("nn_size=")) if "size" in method else 10
            cells += [
                Cell("interpolation_1d", problem, kernel, nodes, features, n, method)
                for n in _refinements(study, size)
            ]
    return cells


def _curve_error(study: Study, cell: Cell) -> Outcome:
    x = line_nodes(cell.nodes, cell.n)
    basis = study.basis(cell)
    at = np.linspace(0, 1, 4 * cell.n)  # The paper oversamples by 4.
    exact = CURVES[cell.problem](at)
    return attempt(lambda: _mean_error(fit_curve(cell.problem, x, basis, at), exact))


def _surface_error(study: Study, cell: Cell) -> Outcome:
    basis = study.basis(cell)
    return attempt(lambda: _mean_error(*fit_surface(cell.problem, cell.n, basis)))


def _heat_error(study: Study, cell: Cell) -> Outcome:
    x = line_nodes(cell.nodes, cell.n)
    exact = heat_solution(cell.problem, x, HEAT_TIMES)
    if cell.method in ("fdm", "fem"):
        return Outcome(_mean_error(heat_baseline(cell.method, x, exact[0], HEAT_TIMES), exact))
    basis = study.basis(cell)
    # The temperature only falls, so an error above its first peak comes from a growing mode.
    return attempt(lambda: _mean_error(solve_heat(cell.problem, x, basis), exact), exact.max())


def _poisson_error(study: Study, cell: Cell) -> Outcome:
    basis = study.basis(cell)
    return attempt(lambda: _mean_error(*with_time_limit(cell.n, basis, solve_poisson)))


def _time_solve(n: int, basis: rbfx.Basis, problem: str) -> float:
    def solve(count: int, side: float) -> None:
        if problem == "poisson":
            solve_poisson(count, basis, side)
        else:
            solve_heat(problem, np.linspace(0, side, count), basis)

    # A first run compiles. The domains are stretched so that no factorisation is used again.
    with contextlib.suppress(ValueError):
        solve(min(n, 160), 1.002)
    start = time.perf_counter()
    solve(n, 1.001)
    return time.perf_counter() - start


def _seconds(study: Study, cell: Cell) -> Outcome:
    basis = study.basis(cell)
    if cell.problem == "poisson":
        return attempt(lambda: with_time_limit(cell.n, basis, _time_solve, cell.problem))
    return attempt(lambda: _time_solve(cell.n, basis, cell.problem))


def _shape_cells(study: Study) -> list[Cell]:
    sides = [n for n in (10, 20, 40, 80, 160, 320, 640) if n <= study.largest]
    sizes = [("equidistant", n) for n in _refinements(study)] + [("grid", n) for n in sides]
    methods = (*NETWORKS, "eps=1", "eps=5", "eps=10", "eps=100")
    return [
        Cell("shape", "stencil", kernel, nodes, "distance", n, method, quantity)
        for kernel, (nodes, n), method in itertools.product(KERNELS, sizes, methods)
        for quantity in ("condition", "epsilon")
    ]


def _shape(study: Study, cell: Cell) -> Outcome:
    """The condition or the shape parameter of the one stencil that even nodes have."""
    steps = square_grid(np.arange(3.0)) if cell.nodes == "grid" else np.arange(10.0)[:, None]
    stencils = steps[None] / (cell.n - 1)
    basis = study.basis(cell)
    return attempt(lambda: getattr(rbfx.choose_shape(stencils, basis), cell.quantity)[0])


def _training_cells(study: Study) -> list[Cell]:
    """One cell for each network that the tables need."""
    needs = {(c.nodes == "grid", c.kernel, c.features) for c in published()}
    cells = []
    for is_grid, kernel, features in sorted(needs):
        nodes = "grid" if is_grid else "line"
        per_side = 3 if is_grid else 10
        cells += [
            Cell("training", "stencil", kernel, nodes, features, per_side, method, "in_band")
            for method in TRAINED_NETWORKS
        ]
    return cells


def _training(study: Study, cell: Cell) -> Outcome:
    dimension = 2 if cell.nodes == "grid" else 1
    network = study.network(cell.method, cell.kernel, cell.features, dimension)
    return Outcome(fraction_in_band(network))


EXPERIMENTS = {
    "training": Experiment(_training_cells, _training),
    "shape": Experiment(_shape_cells, _shape),
    "interpolation_1d": Experiment(_curve_cells, _curve_error),
    "heat": Experiment(_table_cells("heat"), _heat_error),
    "interpolation_2d": Experiment(_table_cells("interpolation_2d"), _surface_error),
    "poisson": Experiment(_table_cells("poisson"), _poisson_error),
    "timing": Experiment(_table_cells("time"), _seconds),
}
