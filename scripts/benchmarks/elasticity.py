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
from finite_elements import Result, print_large, print_rows

_CALLS = itertools.count()
# Plane stress, with Young's modulus 1.
POISSON = 0.3
SHEAR = 1 / (2 + 2 * POISSON)
LAME = POISSON / (1 - POISSON**2)


def exact(x: Any, xp: ModuleType = np) -> Any:
    return xp.stack([xp.sin(2 * np.pi * x[0] * x[1]), xp.cos(2 * np.pi * x[0] * x[1])])


def divergence(x: Any, xp: ModuleType = np) -> Any:
    """∇·σ of the smooth case."""
    k = 2 * np.pi
    sine, cosine = exact(x, xp)
    x, y = x
    laplacian = -(k**2) * (x**2 + y**2) * xp.stack([sine, cosine])
    common = y * sine + x * cosine
    grad_div = xp.stack([-k * (k * y * common + sine), -k * (k * x * common - cosine)])
    return SHEAR * laplacian + (SHEAR + LAME) * grad_div


def with_rbfx(count: int, case: str) -> Result:
    import jax
    import jax.numpy as jnp

    import rbfx

    jax.config.update("jax_enable_x64", True)
    # A slightly different square each time, or a repeat would reuse the stencils and the factors.
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1 + 1e-12 * next(_CALLS))), 1 / count)
    points = nodes.points
    solid = rbfx.elasticity(1.0, POISSON)
    if case == "clamped":
        conditions = {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Flux(0.0)}
        u = rbfx.solve(solid, (0.0, 1.0), nodes, conditions)
        return Result(len(points), float(u([1.0, 0.0])[1]))
    condition = rbfx.Dirichlet(lambda x: exact(x, jnp))
    u = rbfx.solve(solid, lambda x: divergence(x, jnp), nodes, condition)
    errors = np.asarray(u.values).T - exact(points.T)
    return Result(len(points), float(np.sqrt(np.mean(errors**2))))


def with_elements(count: int, case: str, grading: int = 0) -> Result:
    """The same from scikit-fem, whose mesh is halved `grading` times toward the clamp's ends."""
    import skfem
    from skfem.models.elasticity import linear_elasticity

    ticks = np.linspace(0, 1, count + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    for level in range(grading):
        x, y = mesh.p[:, mesh.t].mean(axis=1)
        near_ends = np.hypot(x, np.minimum(y, 1 - y)) < 8 / count / 2**level
        mesh = mesh.refined(np.flatnonzero(near_ends))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    node_count = basis.N // 2
    matrix = linear_elasticity(LAME, SHEAR).assemble(basis)
    if case == "clamped":
        load = skfem.LinearForm(lambda v, w: -v[1]).assemble(basis)
        u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))
        far_corner = np.argmax(mesh.p[0] - mesh.p[1])
        return Result(node_count, u[basis.nodal_dofs[1, far_corner]])
    load = skfem.LinearForm(lambda v, w: -(divergence(w.x) * v).sum(axis=0)).assemble(basis)
    truth = exact(basis.doflocs[:, ::2]).T.ravel()
    u = skfem.solve(*skfem.condense(matrix, load, x=truth, D=basis.get_dofs()))
    return Result(node_count, float(np.sqrt(np.mean((u - truth) ** 2))))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--large", action="store_true", help="only rbfx, clamped, on 50,000 nodes")
    if parser.parse_args().large:
        print_large(with_rbfx, 210, "clamped")
        return
    print(f"| Case | Method | nodes | error | warm (s) |\n{'|---' * 5}|")
    methods = {"scikit-fem": with_elements, "rbfx": with_rbfx}
    for case in ("smooth", "clamped"):
        reference = with_elements(40, case, grading=12).value if case == "clamped" else None
        print_rows(case, methods, (20, 40, 80), reference)


if __name__ == "__main__":
    main()
