"""The Laplace–Beltrami operator on points and on triangles, beside robust-laplacian.

python scripts/benchmarks/surfaces.py [sphere] [orders] [matrix] [MODEL.obj ...]

An error is the largest relative one in the first 15 eigenvalues that are not 0. A model's
reference is the cotangent Laplacian of its own triangles.
"""

import sys
from typing import Any

import numpy as np
import robust_laplacian
from harness import measure, report
from scipy.sparse.linalg import eigsh
from weights import library

HARMONICS = np.repeat([2.0, 6.0, 12.0], [3, 5, 7])


def on_sphere(count: int, noise: float = 0.0) -> np.ndarray:
    """Random points, moved along the normal by this share of their spacing."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(count, 3))
    radii = 1 + noise * np.sqrt(4 * np.pi / count) * rng.normal(size=(count, 1))
    return radii * points / np.linalg.norm(points, axis=1, keepdims=True)


def own_values(nodes: Any) -> np.ndarray:
    rbfx = library()
    modes = rbfx.spectrum(rbfx.Laplacian(), nodes, {"*": rbfx.Neumann(0.0)}, count=16)
    return np.sort(-modes.eigenvalues.real)[1:]


def peer_values(stiffness: Any, mass: Any) -> np.ndarray:
    return np.sort(eigsh(stiffness, 16, mass, sigma=-1e-3, return_eigenvectors=False))[1:]


def error(found: np.ndarray, right: np.ndarray) -> str:
    return f"{np.abs(found / right - 1).max():.1e}"


def compare(name: str, points: np.ndarray, right: np.ndarray) -> None:
    nodes = library().surface_nodes(points)
    peer = peer_values(*robust_laplacian.point_cloud_laplacian(points))
    errors = f"rbfx {error(own_values(nodes), right)}, the peer {error(peer, right)}"
    print(f"{name}: {errors}. {nodes.is_resolved.mean():.0%} resolved", flush=True)


def sphere() -> None:
    for noise in 0.0, 0.01, 0.03, 0.1, 0.3:
        compare(f"4,000 points, noise {noise:.0%}", on_sphere(4000, noise), HARMONICS)


def model(path: str) -> None:
    nodes = library().surface_nodes(path)
    right = peer_values(*robust_laplacian.mesh_laplacian(nodes.points, nodes.cells))
    print(f"{path}, with its triangles: {error(own_values(nodes), right)}")
    compare("  from its vertices", nodes.points, right)


def on_torus(count: int) -> np.ndarray:
    around = 2 * np.pi * np.arange(count) / count
    tube = np.pi * (1 + 5**0.5) * np.arange(count)
    radii = 1 + 0.4 * np.cos(tube)
    return np.column_stack([radii * np.cos(around), radii * np.sin(around), 0.4 * np.sin(tube)])


def on_ellipsoid(count: int) -> np.ndarray:
    z = (2 * np.arange(count) + 1) / count - 1
    around = np.pi * (1 + 5**0.5) * np.arange(count)
    radii = np.sqrt(1 - z**2)
    return np.column_stack([1.5 * radii * np.cos(around), radii * np.sin(around), 0.7 * z])


def orders() -> None:
    """From the changes of the eigenvalues, as the spacing is halved twice."""
    for shape in on_torus, on_ellipsoid:
        found = [own_values(library().surface_nodes(shape(count))) for count in (1500, 6000, 24000)]
        coarse, fine = np.abs(np.diff(found, axis=0) / found[-1]).max(axis=1)
        print(
            f"{shape.__name__}: {coarse:.1e}, then {fine:.1e}: order {np.log2(coarse / fine):.1f}"
        )


def own_matrix(count: int) -> None:
    rbfx = library()
    np.asarray(rbfx.discretize(rbfx.Laplacian(), rbfx.surface_nodes(on_sphere(count))).weights)


def peer_matrix(count: int) -> None:
    robust_laplacian.point_cloud_laplacian(on_sphere(count))


def matrix() -> None:
    runs = {
        "rbfx": measure(own_matrix, 100_000, repeats=1),
        "robust-laplacian": measure(peer_matrix, 100_000, repeats=0),
        "rbfx, 400,000 points": measure(own_matrix, 400_000, repeats=0),
    }
    report("The matrix of 100,000 random points", runs)


if __name__ == "__main__":
    parts = {"sphere": sphere, "orders": orders, "matrix": matrix}
    for argument in sys.argv[1:] or parts:
        parts[argument]() if argument in parts else model(argument)
