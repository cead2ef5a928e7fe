"""The figures that plot measured cells against the number of nodes."""

import itertools
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from reproduction.drawing import panels, shade_band, style
from reproduction.experiments import FIXED_1D, NETWORKS, NODE_SETS
from reproduction.methods import CLASSIC_RULES, KERNELS
from reproduction.problems import CURVES, SURFACES
from reproduction.results import Cell, Results, published

_QUANTITIES = {"l1_error": "mean absolute error", "condition": "condition", "epsilon": "ε"}
_KERNEL_NAMES = {"imq": "IMQ", "gaussian": "Gaussian"}


def draw_convergence(folder: Path, results: Results, tables: Collection[str]) -> None:
    """Draw the figures of those `tables` again, from all the results there are."""
    if "shape" in tables:
        _shapes(folder, results)
    if "interpolation_1d" in tables:
        _curves(folder, results)
    for problem in ("heat_parabola", "heat_sine", *SURFACES, "poisson"):
        errors = [c for c in published() if c.problem == problem and c.quantity == "l1_error"]
        cell_of_table = {cell.table: cell for cell in errors}
        if any(table in tables for table in cell_of_table):
            name = f"convergence_{problem.replace('=', '_')}"
            with panels(folder, name, columns=2, rows=len(cell_of_table) // 2) as grid:
                for panel, like in zip(grid, cell_of_table.values(), strict=True):
                    _table(panel, results, like)


def _series(results: Results, like: Cell) -> tuple[list[int], list[float]]:
    """The column of a cell, with NaN, which leaves a gap, for each run that blew up."""
    cells = sorted(c for c in results if c.method == like.method and c._replace(n=like.n) == like)
    return [cell.n for cell in cells], [results[cell].value or np.nan for cell in cells]


def _plot(panel: Axes, results: Results, like: Cell, methods: Sequence[str]) -> None:
    for method in methods:
        counts, values = _series(results, like._replace(method=method))
        if not np.isnan(values).all():
            panel.loglog(counts, values, marker=".", **style(method))
    details = [] if like.table == "shape" else [like.problem]
    details += [_KERNEL_NAMES[like.kernel], like.nodes.replace("_", "-")]
    if like.features != "distance":
        details.append("coordinates")
    panel.set_title(", ".join(details), size=10)
    panel.set_xlabel("nodes per side" if like.nodes == "grid" else "nodes")
    panel.set_ylabel(_QUANTITIES[like.quantity])
    panel.tick_params(which="minor", labelbottom=False, labelleft=False)


def _table(panel: Axes, results: Results, like: Cell) -> None:
    methods = dict.fromkeys(cell.method for cell in results if cell.table == like.table)
    networks_first = sorted(methods, key=lambda name: (not name.startswith("nn"), len(name), name))
    _plot(panel, results, like, networks_first)
    counts, values = _series(published(), like._replace(method="nn"))
    panel.loglog(counts, values, "ko", fillstyle="none", label="published network")
    panel.set_xticks(counts, map(str, counts))


def _shapes(folder: Path, results: Results) -> None:
    for name, nodes in (("shape_1d", "equidistant"), ("shape_2d", "grid")):
        with panels(folder, name, 2, 2) as grid:
            pairs = itertools.product(KERNELS, ("condition", "epsilon"))
            for panel, (kernel, quantity) in zip(grid, pairs, strict=True):
                like = Cell("shape", "stencil", kernel, nodes, "distance", 0, "", quantity)
                _plot(panel, results, like, (*NETWORKS, "eps=10"))
                if quantity == "condition":
                    shade_band(panel)


def _curves(folder: Path, results: Results) -> None:
    for problem, kernel in itertools.product(CURVES, KERNELS):
        like = Cell("interpolation_1d", problem, kernel, NODE_SETS[0], "distance", 0, "")
        comparisons = {"fixed": (*NETWORKS, *FIXED_1D), "classic": (*NETWORKS, *CLASSIC_RULES)}
        for name, methods in comparisons.items():
            with panels(folder, f"{problem}_{kernel}_{name}", 2) as grid:
                for panel, nodes in zip(grid, NODE_SETS, strict=True):
                    _plot(panel, results, like._replace(nodes=nodes), methods)
        with panels(folder, f"{problem}_{kernel}_sizes", 1) as (panel,):
            _plot(panel, results, like, ("nn_size=5", "nn_size=7", "nn"))
        if kernel == "imq":
            with panels(folder, f"{problem}_{kernel}_coordinates", 2) as grid:
                for panel, nodes in zip(grid, NODE_SETS, strict=True):
                    column = like._replace(nodes=nodes)
                    _plot(panel, results, column, FIXED_1D)
                    _plot(panel, results, column._replace(features="coordinate"), NETWORKS)
