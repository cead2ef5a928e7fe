"""The figures that are not made from the tables' cells."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes

import rbfx
from reproduction.drawing import panels, shade_band, style
from reproduction.experiments import FIXED_1D
from reproduction.methods import Study, attempt, fraction_in_band, with_time_limit
from reproduction.problems import CURVES
from reproduction.results import Cell
from reproduction.solvers import fit_curve, fit_surface, solve_poisson


def _basis(study: Study, method: str, nodes: str = "equidistant") -> rbfx.Basis:
    return study.basis(Cell("", "", "imq", nodes, "distance", 0, method))


@contextlib.contextmanager
def _or_blow_up(panel: Axes) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ValueError, RuntimeError):
        panel.text(0.5, 0.5, "blew up", ha="center", transform=panel.transAxes)


def trade_off(study: Study) -> None:
    """The error and the condition against ε, for one stencil."""
    x = np.linspace(0, 1, 10)
    at = np.linspace(0, 1, 400)

    def measure(method: str) -> dict[str, float]:
        basis = _basis(study, method)
        error = attempt(lambda: np.abs(fit_curve("f1", x, basis, at) - CURVES["f1"](at)).mean())
        with warnings.catch_warnings(action="ignore"):
            choice = rbfx.choose_shape(x[None, :, None], basis)
        return {
            "ε": float(choice.epsilon[0]),
            "mean absolute error": error.value or np.nan,
            "condition": float(choice.condition[0]),
        }

    fixed = [measure(f"eps={epsilon}") for epsilon in np.geomspace(0.1, 100, 46)]
    learned = measure("nn")
    epsilons = [run["ε"] for run in fixed]
    with panels(study.folder, "trade_off", 2) as grid:
        for panel, quantity in zip(grid, ("mean absolute error", "condition"), strict=True):
            panel.loglog(epsilons, [run[quantity] for run in fixed], color="0.2", label="fixed ε")
            panel.plot(learned["ε"], learned[quantity], "o", label="shipped network")
            panel.set(xlabel="ε", ylabel=quantity, title="f1 on 10 nodes, IMQ")
        shade_band(grid[1])


def training_loss(study: Study) -> None:
    """The loss of both recipes, for distance features in one dimension."""
    with panels(study.folder, "training_loss", 2) as grid:
        for panel, method in zip(grid, ("nn_printed", "nn_retrained"), strict=True):
            network = study.network(method, "imq", "distance", 1)
            history = network.history
            epochs = np.arange(1, len(history.training) + 1)
            panel.plot(epochs, history.training, label="training")
            panel.plot(epochs, history.validation, label="validation")
            panel.set(xlabel="epoch", ylabel="loss", yscale="log" if panel is grid[1] else "linear")
            title = f"{style(method)['label']}: {fraction_in_band(network):.1%} in the band"
            panel.set_title(title, size=10)


def interpolants(study: Study, problem: str) -> None:
    """A curve from 19 and from 37 nodes."""
    at = np.linspace(0, 1, 2000)
    with panels(study.folder, f"{problem}_interpolants", 2) as grid:
        for panel, count in zip(grid, (19, 37), strict=True):
            x = np.linspace(0, 1, count)
            panel.plot(at, CURVES[problem](at), color="0.8", linewidth=4, label="exact")
            for method in (*FIXED_1D[::-1], "nn"):
                with _or_blow_up(panel):
                    curve = fit_curve(problem, x, _basis(study, method), at)
                    panel.plot(at, curve, **(style(method) | {"linewidth": 1}))
            panel.plot(x, CURVES[problem](x), "k.", label="nodes")
            panel.set(xlabel="x", title=f"{problem}, N = {count}, IMQ")


def solutions(study: Study, problem: str) -> None:
    """A surface or the Poisson solution at the finest size, for four shape parameters."""
    n = int(min(study.largest, 640 if problem == "poisson" else 320))
    solve = solve_poisson if problem == "poisson" else functools.partial(fit_surface, problem)
    with panels(study.folder, f"solution_{problem.replace('=', '_')}", 2, 2) as grid:
        for panel, method in zip(grid, ("nn", "eps=1", "eps=5", "eps=10"), strict=True):
            title = f"{problem}, {n}² nodes, {style(method)['label']}"
            panel.set_title(title, size=10)
            with _or_blow_up(panel):
                computed, exact = with_time_limit(n, _basis(study, method, "grid"), solve)
                field = computed.reshape(round(len(computed) ** 0.5), -1).T
                panel.figure.colorbar(panel.imshow(field, origin="lower", extent=(0, 1, 0, 1)))
                panel.set_title(f"{title}\nerror {np.abs(computed - exact).mean():.1e}", size=10)


ILLUSTRATIONS: list[Callable[[Study], None]] = [
    trade_off,
    training_loss,
    *(functools.partial(interpolants, problem=problem) for problem in ("f2", "f3")),
    *(functools.partial(solutions, problem=p) for p in ("f4", "f5_alpha=0.1", "poisson")),
]
