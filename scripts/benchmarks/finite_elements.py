"""Error against time for Poisson's equation, beside scikit-fem's quadratic elements.

Each time covers making the nodes or the mesh, assembly and the solve, with each library's default
solver. scikit-fem gets an even mesh of right triangles, and rbfx evenly scattered nodes.

  dirichlet  u = sin(2πxy) on the unit square, given on all its sides. RMS error at the nodes.
  flux       The same, with its flux given on three sides.
  notched    A square with a slot, a uniform load, one cold side and insulated walls. The relative
             error of u at the far corner, against quadratic elements graded toward the slot's tip.
"""

import argparse
import itertools
import time
from collections.abc import Callable

import numpy as np
from harness import measure

_CALLS = itertools.count()
SLOT = (0.45, 0.3), (0.55, 1.1)


def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x * y)


def source(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -4 * np.pi**2 * (x**2 + y**2) * exact(x, y)


def outflow(points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    (x, y), (across, up) = points, normals
    return 2 * np.pi * np.cos(2 * np.pi * x * y) * (y * across + x * up)


def with_rbfx(count: int, case: str) -> tuple[int, float]:
    """The number of nodes; and the RMS error, or for the notched part the corner's value."""
    import jax

    import rbfx

    jax.config.update("jax_enable_x64", True)
    # A slightly different square each time, or a repeat would reuse the stencils and the factors.
    square = rbfx.Box((0, 0), (1 + 1e-9 * next(_CALLS), 1))
    if case == "notched":
        nodes = rbfx.scatter_nodes(square - rbfx.Box(*SLOT, name="slot"), 1 / count)
        walls = {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
        return len(nodes.points), float(rbfx.solve(rbfx.Laplacian(), -1, nodes, walls).values.max())
    nodes = rbfx.scatter_nodes(square, 1 / count)
    truth = exact(*nodes.points.T)
    walls = {name: rbfx.Dirichlet(truth) for name in nodes.boundaries}
    for name in ("xmax", "ymin", "ymax") if case == "flux" else ():
        side = nodes.boundaries[name]
        walls[name] = rbfx.Neumann(outflow(nodes.points[side.indices].T, side.normals.T))
    u = rbfx.solve(rbfx.Laplacian(), source(*nodes.points.T), nodes, walls)
    return len(truth), float(np.sqrt(np.mean((np.asarray(u.values) - truth) ** 2)))


def with_elements(count: int, case: str, grading: int = 0) -> tuple[int, float]:
    """The same from scikit-fem, whose mesh is halved `grading` times toward the slot's tip."""
    import skfem
    from skfem.models.poisson import laplace, unit_load

    ticks = np.linspace(0, 1, count + 1)
    mesh, (lower, upper) = skfem.MeshTri.init_tensor(ticks, ticks), np.array(SLOT)[..., None]
    if case == "notched":
        mesh = mesh.remove_elements(lambda x: ((x > lower) & (x < upper)).all(axis=0))
    for level in range(grading):
        x, y = mesh.p[:, mesh.t].mean(axis=1)
        near = np.hypot(np.abs(x - 0.5) - 0.05, y - 0.3) < 4 / count / 2**level
        mesh = mesh.refined(np.flatnonzero(near))
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    matrix = laplace.assemble(basis)
    held = basis.get_dofs(None if case == "dirichlet" else lambda x: x[0] == 0)
    if case == "notched":
        return basis.N, skfem.solve(
            *skfem.condense(matrix, unit_load.assemble(basis), D=held)
        ).max()
    load = skfem.LinearForm(lambda v, w: -source(*w.x) * v).assemble(basis)
    if case == "flux":
        load += skfem.LinearForm(lambda v, w: outflow(w.x, w.n) * v).assemble(basis.boundary())
    truth = exact(*basis.doflocs)
    u = skfem.solve(*skfem.condense(matrix, load, x=truth, D=held))
    return len(truth), float(np.sqrt(np.mean((u - truth) ** 2)))


def sweep(
    function: Callable[..., tuple[int, float]], counts: tuple[int, ...], case: str
) -> list[tuple[int, float, float]]:
    """The unknowns, result and seconds at each size."""
    rows = []
    for count in counts:
        start = time.perf_counter()
        rows.append((*function(count, case), time.perf_counter() - start))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--case", choices=["dirichlet", "flux", "notched"], help="only this one")
    parser.add_argument("--large", action="store_true", help="only the notched part, 100,000 nodes")
    options = parser.parse_args()
    if options.large:
        (count, corner), cold, _, peak = measure(with_rbfx, 312, "notched", repeats=0)
        print(f"{count:,} nodes give {corner:.5f} in {cold:.1f} s, cold, and {peak:.2f} GiB.")
        return
    print(f"| Case | Method | unknowns or nodes | error | warm (s) |\n{'|---' * 5}|")
    for case in [options.case] if options.case else ["dirichlet", "flux", "notched"]:
        reference = with_elements(80, case, grading=14)[1] if case == "notched" else None
        for name, function in {"scikit-fem": with_elements, "rbfx": with_rbfx}.items():
            for count, found, seconds in measure(
                sweep, function, (20, 40, 80, 160), case, repeats=1
            )[0]:
                error = found if reference is None else abs(found / reference - 1)
                print(f"| {case} | {name} | {count:,} | {error:.1e} | {seconds:.3f} |", flush=True)


if __name__ == "__main__":
    main()
