"""Error against time for Poisson's equation, beside scikit-fem's linear and quadratic elements.

The problem is Δu = f on the unit square with u = sin(2πxy) on its boundary. Each time covers making
the nodes or the mesh, assembly and the solve, with each library's default solver. The error is the
root mean square at the nodes.
"""

import itertools
import time
from collections.abc import Callable

import numpy as np
from harness import measure

_CALLS = itertools.count()


def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x * y)


def source(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -4 * np.pi**2 * (x**2 + y**2) * exact(x, y)


def with_rbfx(count: int) -> tuple[int, float]:
    import jax

    import rbfx

    jax.config.update("jax_enable_x64", True)
    # A slightly different square each time, or a repeat would reuse the stencils and the factors.
    square = rbfx.Box((0, 0), (1 + 1e-9 * next(_CALLS), 1))
    nodes = rbfx.scatter_nodes(square, 1 / count)
    truth = exact(*nodes.points.T)
    u = rbfx.solve(rbfx.Laplacian(), source(*nodes.points.T), nodes, rbfx.Dirichlet(truth))
    return len(truth), float(np.sqrt(np.mean((np.asarray(u.values) - truth) ** 2)))


def with_elements(count: int, order: int) -> tuple[int, float]:
    import skfem
    from skfem.models.poisson import laplace

    ticks = np.linspace(0, 1, count // order + 1)
    element = skfem.ElementTriP1() if order == 1 else skfem.ElementTriP2()
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), element)
    load = skfem.LinearForm(lambda v, w: -source(*w.x) * v).assemble(basis)
    truth = exact(*basis.doflocs)
    u = skfem.solve(*skfem.condense(laplace.assemble(basis), load, x=truth, D=basis.get_dofs()))
    return len(truth), float(np.sqrt(np.mean((u - truth) ** 2)))


def sweep(
    function: Callable[..., tuple[int, float]], counts: tuple[int, ...], *arguments: int
) -> list[tuple[int, float, float]]:
    """The unknowns, error and seconds at each size."""
    rows = []
    for count in counts:
        start = time.perf_counter()
        rows.append((*function(count, *arguments), time.perf_counter() - start))
    return rows


def main() -> None:
    methods = {
        "scikit-fem, linear": (with_elements, (40, 160, 320), 1),
        "scikit-fem, quadratic": (with_elements, (40, 80, 160, 320), 2),
        "rbfx": (with_rbfx, (20, 40, 80, 160)),
    }
    print(f"| Method | unknowns | error | warm (s) |\n{'|---' * 4}|")
    notes = []
    for name, arguments in methods.items():
        rows, cold, warm, _ = measure(sweep, *arguments, repeats=1)
        for unknowns, error, seconds in rows:
            print(f"| {name} | {unknowns:,} | {error:.1e} | {seconds:.3f} |", flush=True)
        notes.append(f"{name} {cold - warm:.1f} s")
    print(f"\nA first run takes longer, for imports and compilation: {'; '.join(notes)}.")


if __name__ == "__main__":
    main()
