"""What each method name in the results stands for, and the networks that some of them need."""

import dataclasses
import math
import multiprocessing
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

import rbfx
from reproduction.problems import square_grid
from reproduction.results import Cell, Outcome

KERNELS = {"imq": rbfx.InverseMultiquadric(), "gaussian": rbfx.Gaussian()}
CLASSIC_RULES = {
    "hardy": rbfx.HardyShape(),
    "franke": rbfx.FrankeShape(),
    "modified_franke": rbfx.ModifiedFrankeShape(),
}
ADDED_METHODS = {
    "nn_retrained": "the paper's features for that table, trained by rbfx's default recipe",
    "nn_printed": "the paper's features for that table, trained by the recipe as printed",
    "nn_degree2": "the shipped network, with polynomials of degree 2 on the same nodes",
}
STENCIL_SIZES = {1: 10, 2: 9}
_TIME_LIMIT = 30  # seconds
_Result = TypeVar("_Result")


@dataclasses.dataclass
class Study:
    """The settings of a run, and the networks trained for it so far."""

    folder: Path
    largest: float = math.inf
    networks: dict[str, rbfx.Network] = dataclasses.field(default_factory=dict)

    def network(self, method: str, kernel: str, features: str, dimension: int) -> rbfx.Network:
        """The network of `nn_printed` or `nn_retrained`, trained once for each output folder."""
        name = f"{method}_{kernel}_{features}_{dimension}d"
        path = self.folder / "networks" / f"{name}.rbfx"
        if name not in self.networks and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            seen = rbfx.DistanceFeatures() if features == "distance" else rbfx.CoordinateFeatures()
            trained = rbfx.train(
                KERNELS[kernel],
                dimension=dimension,
                size=STENCIL_SIZES[dimension],
                degree=0,
                features=seen,
                recipe=rbfx.PaperRecipe() if method == "nn_printed" else rbfx.BandRecipe(),
            )
            rbfx.save(path, trained)
        if name not in self.networks:
            self.networks[name] = rbfx.load_network(path)
        return self.networks[name]

    def basis(self, cell: Cell) -> rbfx.Basis:
        """The basis of a cell. Every network works alone, with no guard behind it."""
        dimension = 2 if cell.nodes == "grid" else 1
        method, _, number = cell.method.partition("=")
        if method == "eps":
            shape = rbfx.FixedShape(float(number))
        elif method in CLASSIC_RULES:
            shape = CLASSIC_RULES[method]
        elif method in ("nn_printed", "nn_retrained"):
            network = self.network(method, cell.kernel, cell.features, dimension)
            shape = rbfx.LearnedShape(network, guard=False)
        else:
            shape = rbfx.LearnedShape(guard=False)
        return rbfx.Basis(
            kernel=KERNELS[cell.kernel],
            shape=shape,
            degree=2 if method == "nn_degree2" else 0,
            size=int(number) if method == "nn_size" else STENCIL_SIZES[dimension],
        )


def fraction_in_band(network: rbfx.Network) -> float:
    """The fraction of the validation stencils in the band, at the epoch whose weights were kept."""
    history = network.history
    return float(history.in_band[np.nanargmin(history.validation)])


def with_time_limit(
    n: int, basis: rbfx.Basis, solve: Callable[..., _Result], *more: Any
) -> _Result:
    """`solve(n, basis, *more)` on a grid, giving up if a singular stencil makes it drag on.

    Past a condition of 1e15 the weights are rounding noise, and the sparse LU of such a matrix can
    fill in without bound. On the finest grid those solves get a process that can be stopped.
    """
    block = square_grid(np.arange(3.0))[None] / (n - 1)
    if n <= 320 or rbfx.choose_shape(block, basis).condition[0] < 1e15:
        return solve(n, basis, *more)
    with multiprocessing.get_context("spawn").Pool(1, _start_worker) as pool:
        try:
            return pool.apply_async(solve, (n, basis, *more)).get(_TIME_LIMIT)
        except multiprocessing.TimeoutError:
            raise RuntimeError(
                "the stencils are singular in float64, and the solve was stopped at "
                f"{_TIME_LIMIT} s"
            ) from None


def _start_worker() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")


def attempt(measure: Callable[[], float], limit: float = math.inf) -> Outcome:
    """Run one measurement. If rbfx refuses, or the error reaches `limit`, it blew up."""
    try:
        # The fixed shape parameters are meant to be pushed past what float64 can bear.
        with warnings.catch_warnings(action="ignore"):
            value = float(measure())
    except (ValueError, RuntimeError) as error:
        return Outcome(None, "blew up: " + " ".join(str(error).split())[:160])
    return Outcome(value) if value < limit else Outcome(None, f"blew up: the error is {value:.1e}")
