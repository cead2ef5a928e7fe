"""Error against time for plane elasticity, beside scikit-fem's quadratic elements.

Each time covers making the nodes or the mesh, assembly and the solve, with each library's default
solver. scikit-fem gets an even mesh of right triangles, and rbfx evenly scattered nodes.

  smooth   u = (sin 2πxy, cos 2πxy) on the unit square, given on its sides. RMS error at the nodes.
  clamped  The square is clamped on one side, and sags under its own weight. The relative error of
           its far corner's deflection, against quadratic elements graded toward the clamp's ends.
"""

import argparse
import itertools
from types import ModuleType
from typing import Any

import numpy as np
from finite_elements import sweep
from harness import measure

_CALLS = itertools.count()
POISSON = 0.3
SHEAR, LAME = 1 / (2 + 2 * POISSON), POISSON / (1 - POISSON**2)


def exact(x: Any, xp: ModuleType = np) -> Any:
    return xp.stack([xp.sin(2 * np.pi * x[0] * x[1]), xp.cos(2 * np.pi * x[0] * x[1])])


def divergence(x: Any, xp: ModuleType = np) -> Any:
    """∇·σ of the smooth case."""
    (s, c), k, (x, y) = exact(x, xp), 2 * np.pi, x
    swelling = [-k * (k * y * (y * s + x * c) + s), -k * (k * x * (y * s + x * c) - c)]
    return -SHEAR * k**2 * (x**2 + y**2) * xp.stack([s, c]) + (SHEAR + LAME) * xp.stack(swelling)


def with_rbfx(count: int, case: str) -> tuple[int, float]:
    """The number of nodes; and the RMS error, or the corner's deflection."""
    import jax
    import jax.numpy as jnp

    import rbfx

    jax.config.update("jax_enable_x64", True)
    # A slightly different square each time, or a repeat would reuse the stencils and the factors.
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1 + 1e-12 * next(_CALLS))), 1 / count)
    solid, points = rbfx.elasticity(1.0, POISSON), nodes.points
    if case == "clamped":
        u = rbfx.solve(solid, (0.0, 1.0), nodes, {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Flux(0.0)})
        return len(points), float(u([1.0, 0.0])[1])
    walls = rbfx.Dirichlet(lambda x: exact(x, jnp))
    u = rbfx.solve(solid, lambda x: divergence(x, jnp), nodes, walls)
    return len(points), float(np.sqrt(np.mean((np.asarray(u.values).T - exact(points.T)) ** 2)))


def with_elements(count: int, case: str, grading: int = 0) -> tuple[int, float]:
    """The same from scikit-fem, whose mesh is halved `grading` times toward the clamp's ends."""
    import skfem
    from skfem.models.elasticity import linear_elasticity

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, count + 1)] * 2)
    for level in range(grading):
        x, y = mesh.p[:, mesh.t].mean(axis=1)
        mesh = mesh.refined(
            np.flatnonzero(np.hypot(x, np.minimum(y, 1 - y)) < 8 / count / 2**level)
        )
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    matrix = linear_elasticity(LAME, SHEAR).assemble(basis)
    if case == "clamped":
        load = skfem.LinearForm(lambda v, w: -v[1]).assemble(basis)
        u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))
        return basis.N // 2, u[basis.nodal_dofs[1, np.argmax(mesh.p[0] - mesh.p[1])]]
    load = skfem.LinearForm(lambda v, w: -(divergence(w.x) * v).sum(axis=0)).assemble(basis)
    truth = exact(basis.doflocs[:, ::2]).T.ravel()
    u = skfem.solve(*skfem.condense(matrix, load, x=truth, D=basis.get_dofs()))
    return basis.N // 2, float(np.sqrt(np.mean((u - truth) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--large", action="store_true", help="only rbfx, clamped, on 50,000 nodes")
    if parser.parse_args().large:
        (count, corner), cold, _, peak = measure(with_rbfx, 210, "clamped", repeats=0)
        print(f"{count:,} nodes give {corner:.5f} in {cold:.1f} s, cold, and {peak:.2f} GiB.")
        return
    print(f"| Case | Method | nodes | error | warm (s) |\n{'|---' * 5}|")
    for case in ("smooth", "clamped"):
        reference = with_elements(40, case, grading=12)[1] if case == "clamped" else None
        for name, function in {"scikit-fem": with_elements, "rbfx": with_rbfx}.items():
            for count, found, seconds in measure(sweep, function, (20, 40, 80), case, repeats=1)[0]:
                error = found if reference is None else abs(found / reference - 1)
                print(f"| {case} | {name} | {count:,} | {error:.1e} | {seconds:.3f} |", flush=True)


if __name__ == "__main__":
    main()
