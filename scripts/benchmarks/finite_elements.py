"""Error against time for Poisson's equation, beside scikit-fem's quadratic elements.

Each time covers making the nodes or the mesh, assembly and the solve, with each library's default
solver. scikit-fem gets an even mesh of right triangles, and rbfx evenly scattered nodes.

  dirichlet  u = sin(2πxy) on the unit square, given on all its sides. RMS error at the nodes.
  flux       The same, with its flux given on three sides.
  notched    A square with a slot, a uniform load, one cold side and no flux elsewhere. The
             relative error of u at the far corner, against quadratic elements graded toward the
             slot's tip.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from harness import measure

_CALLS = itertools.count()
SLOT_LOWER = (0.45, 0.3)
SLOT_UPPER = (0.55, 1.1)


class Result(NamedTuple):
    """The number of nodes or dofs; and the RMS error, or else the value to compare."""

    size: int
    value: float


def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x * y)


def source(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -4 * np.pi**2 * (x**2 + y**2) * exact(x, y)


def outflow(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    x, y = points
    normal_x, normal_y = normals
    return 2 * np.pi * np.cos(2 * np.pi * x * y) * (y * normal_x + x * normal_y)


def with_rbfx(count: int, case: str) -> Result:
    import jax

    import rbfx

    jax.config.update("jax_enable_x64", True)
    # A slightly different square each time, or a repeat would reuse the stencils and the factors.
    square = rbfx.Box((0, 0), (1 + 1e-9 * next(_CALLS), 1))
    if case == "notched":
        slot = rbfx.Box(SLOT_LOWER, SLOT_UPPER, name="slot")
        nodes = rbfx.scatter_nodes(square - slot, 1 / count)
        conditions = {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
        u = rbfx.solve(rbfx.Laplacian(), -1, nodes, conditions)
        return Result(len(nodes.points), float(u.values.max()))
    nodes = rbfx.scatter_nodes(square, 1 / count)
    x, y = nodes.points.T
    truth = exact(x, y)
    conditions = {name: rbfx.Dirichlet(truth) for name in nodes.boundaries}
    if case == "flux":
        for name in ("xmax", "ymin", "ymax"):
            side = nodes.boundaries[name]
            conditions[name] = rbfx.Neumann(outflow(nodes.points[side.indices].T, side.normals.T))
    u = rbfx.solve(rbfx.Laplacian(), source(x, y), nodes, conditions)
    return Result(len(truth), float(np.sqrt(np.mean((np.asarray(u.values) - truth) ** 2))))


def in_slot(x: np.ndarray) -> np.ndarray:
    """For points of shape (2, N)."""
    return ((x.T > SLOT_LOWER) & (x.T < SLOT_UPPER)).all(axis=1)


def with_elements(count: int, case: str, grading: int = 0) -> Result:
    """The same from scikit-fem, whose mesh is halved `grading` times toward the slot's tip."""
    import skfem
    from skfem.models.poisson import laplace, unit_load

    ticks = np.linspace(0, 1, count + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    if case == "notched":
        mesh = mesh.remove_elements(in_slot)
    for level in range(grading):
        x, y = mesh.p[:, mesh.t].mean(axis=1)
        near_tip = np.hypot(np.abs(x - 0.5) - 0.05, y - 0.3) < 4 / count / 2**level
        mesh = mesh.refined(np.flatnonzero(near_tip))
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    matrix = laplace.assemble(basis)
    dirichlet = basis.get_dofs(None if case == "dirichlet" else lambda x: x[0] == 0)
    if case == "notched":
        u = skfem.solve(*skfem.condense(matrix, unit_load.assemble(basis), D=dirichlet))
        return Result(basis.N, u.max())
    load = skfem.LinearForm(lambda v, w: -source(*w.x) * v).assemble(basis)
    if case == "flux":
        load += skfem.LinearForm(lambda v, w: outflow(w.x, w.n) * v).assemble(basis.boundary())
    truth = exact(*basis.doflocs)
    u = skfem.solve(*skfem.condense(matrix, load, x=truth, D=dirichlet))
    return Result(len(truth), float(np.sqrt(np.mean((u - truth) ** 2))))


def sweep(
    method: Callable[[int, str], Result], counts: tuple[int, ...], case: str
) -> list[tuple[Result, float]]:
    """The result and its seconds at each size."""
    rows = []
    for count in counts:
        start = time.perf_counter()
        result = method(count, case)
        rows.append((result, time.perf_counter() - start))
    return rows


def print_rows(
    case: str,
    methods: dict[str, Callable[[int, str], Result]],
    counts: tuple[int, ...],
    reference: float | None,
) -> None:
    """Each method's warm sweep. With a `reference`, the error is relative to that value."""
    for name, method in methods.items():
        for result, seconds in measure(sweep, method, counts, case, repeats=1).result:
            error = result.value if reference is None else abs(result.value / reference - 1)
            print(
                f"| {case} | {name} | {result.size:,} | {error:.1e} | {seconds:.3f} |", flush=True
            )


def print_large(method: Callable[[int, str], Result], count: int, case: str) -> None:
    run = measure(method, count, case, repeats=0)
    print(
        f"{run.result.size:,} nodes give {run.result.value:.5f} in {run.cold:.1f} s, cold, "
        f"and {run.peak_gib:.2f} GiB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    cases = ["dirichlet", "flux", "notched"]
    parser.add_argument("--case", choices=cases, help="only this one")
    parser.add_argument("--large", action="store_true", help="only the notched part, 100,000 nodes")
    options = parser.parse_args()
    if options.large:
        print_large(with_rbfx, 312, "notched")
        return
    print(f"| Case | Method | unknowns or nodes | error | warm (s) |\n{'|---' * 5}|")
    methods = {"scikit-fem": with_elements, "rbfx": with_rbfx}
    for case in [options.case] if options.case else cases:
        reference = with_elements(80, case, grading=14).value if case == "notched" else None
        print_rows(case, methods, (20, 40, 80, 160), reference)


if __name__ == "__main__":
    main()
