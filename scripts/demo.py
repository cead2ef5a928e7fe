"""Solve the paper's Poisson problem with learned and fixed ε, and rebuild real terrain."""

import argparse
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.colors import LightSource
from scipy.interpolate import RBFInterpolator

import rbfx

SIDES = (10, 20, 40, 80, 160, 320)
BASES = {
    "ε = 1": rbfx.Basis(shape=rbfx.FixedShape(1.0), degree=0, size=9),
    "ε = 10": rbfx.Basis(shape=rbfx.FixedShape(10.0), degree=0, size=9),
    "ε = 100": rbfx.Basis(shape=rbfx.FixedShape(100.0), degree=0, size=9),
    "learned": rbfx.Basis(degree=0, size=9),
    "learned, degree 2": rbfx.Basis(degree=2, size=9),
    "Basis()": rbfx.Basis(),
}


def exact(x: jax.Array) -> jax.Array:
    return jnp.sin(2 * jnp.pi * x[0] * x[1])


def poisson_error(side: int, basis: rbfx.Basis) -> float:
    """The mean absolute error, or NaN where rbfx finds the basis too flat to trust."""
    nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), side)
    laplacian = rbfx.Laplacian()
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            u = rbfx.solve(laplacian, laplacian(exact), nodes, rbfx.Dirichlet(exact), basis=basis)
    except (RuntimeWarning, ValueError):
        if not isinstance(basis.shape, rbfx.FixedShape):
            raise
        return np.nan
    return np.abs(np.asarray(u.values) - np.sin(2 * np.pi * nodes.points.prod(axis=1))).mean()


def poisson(axes: Axes) -> None:
    print("Mean absolute error for Δu = f with u = sin(2πxy); a dash is a breakdown\n")
    print(f"{'nodes':>6}" + "".join(f"{name:>{max(len(name), 7) + 3}}" for name in BASES))
    errors = {name: [] for name in BASES}
    for side in SIDES:
        print(f"{side:>5}²", end="")
        for name, basis in BASES.items():
            errors[name].append(error := poisson_error(side, basis))
            cell = "-" if np.isnan(error) else f"{error:.1e}"
            print(f"{cell:>{max(len(name), 7) + 3}}", end="", flush=True)
        print()
    for name, column in errors.items():
        axes.loglog(SIDES, column, "o--" if "ε" in name else "o-", label=name, markersize=4)
    axes.set(title="Poisson: fixed and learned ε", xlabel="nodes per side", ylabel="mean error")
    axes.set_xticks(SIDES, map(str, SIDES))
    axes.minorticks_off()
    axes.legend(fontsize="small")


def terrain(axes: Axes) -> None:
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    everywhere = np.indices(heights.shape).transpose(1, 2, 0).astype(float)
    known = np.zeros(heights.shape, bool)
    known[::3, ::3] = True
    points, values = everywhere[known], heights[known]
    plain = rbfx.interpolate(points, values)(everywhere[~known])
    rebuilt = np.asarray(rbfx.interpolate(points, values, smoothing="auto")(everywhere))
    peer = RBFInterpolator(points, values, neighbors=30)(everywhere[~known])
    print(
        f"\nJacksboro terrain from {known.sum():,} samples; RMS error on the other {len(peer):,}\n"
    )
    fits = {"rbfx": plain, 'rbfx, smoothing="auto"': rebuilt[~known], "SciPy, neighbors=30": peer}
    for name, found in fits.items():
        print(f"{name:>24}  {np.sqrt(np.mean((found - heights[~known]) ** 2)):.2f} m")
    colours = plt.get_cmap("terrain")
    axes.imshow(LightSource().shade(rebuilt, colours, blend_mode="soft", vert_exag=0.05))
    axes.set(title="Terrain rebuilt from one sample in nine", xticks=[], yticks=[])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the picture's folder")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    poisson(left)
    terrain(right)
    figure.savefig(out / "demo.png", dpi=90)
    print(f"\nThe picture is {out / 'demo.png'}")


if __name__ == "__main__":
    main()
