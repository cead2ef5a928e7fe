"""The time to an error of 2e-4, beside scikit-fem's quadratic elements; and thermal stress in 3-D.

python scripts/benchmarks/beside_elements.py [slot] [ell] [clamped] [bracket]

rbfx gets the domain and that tolerance, which bounds its error everywhere. scikit-fem is held only
to that error in one value. It gets the coarsest even mesh that reaches it, which is found
beforehand; or it adapts the mesh by the jumps of the flux, and is told when it has got there.

  slot     A square with a slot, a uniform load, one cold side and no flux elsewhere: the peak.
  ell      An L with a uniform load and a cold rim: u at (−0.25, 0.25).
  clamped  A square that sags under its own weight, in plane stress: the far corner's deflection.
  bracket  Conduction and then thermal stress, on one mesh: the largest displacement.
"""

import itertools
import sys
from pathlib import Path
from typing import Any

import numpy as np
from elasticity import LAME, POISSON, SHEAR
from finite_elements import SLOT_LOWER, SLOT_UPPER, in_slot
from harness import measure, report
from weights import library

TOLERANCE = 2e-4
PROBES = {"slot": (1.0, 1.0), "ell": (-0.25, 0.25), "clamped": (1.0, 0.0)}
BRACKET = Path(__file__).parents[2] / "tests/geometry/meshes/bracket.msh"
_CALLS = itertools.count()


def with_rbfx(case: str, tolerance: float = TOLERANCE) -> float:
    rbfx = library()
    # A slightly different shape each time, or a repeat would reuse the stencils and the factors.
    side = 1 + 1e-12 * next(_CALLS)
    square = rbfx.Box((0, 0), (side, side))
    held = {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Flux(0.0)}
    if case == "clamped":
        u = rbfx.solve(rbfx.elasticity(1.0, POISSON), (0.0, 1.0), square, held, tolerance)
        return float(u(PROBES[case])[1])
    if case == "slot":
        plate = square - rbfx.Box(SLOT_LOWER, SLOT_UPPER, name="slot")
        return float(rbfx.solve(rbfx.Laplacian(), -1.0, plate, held, tolerance)(PROBES[case]))
    ell = rbfx.Box((-side, -side), (1, 1)) - rbfx.Box((0, -2), (2, 0))
    u = rbfx.solve(rbfx.Laplacian(), -1.0, ell, rbfx.Dirichlet(0.0), tolerance)
    return float(u(PROBES[case]))


def even_mesh(case: str, count: int) -> Any:
    import skfem

    ticks = np.linspace(-1 if case == "ell" else 0, 1, count + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks)
    if case == "ell":
        return mesh.remove_elements(lambda x: (x[0] > 0) & (x[1] < 0))
    return mesh.remove_elements(in_slot) if case == "slot" else mesh


def on_mesh(case: str, mesh: Any) -> tuple[Any, np.ndarray, float]:
    """The basis, the solution, and the value to compare."""
    import skfem
    from skfem.models.elasticity import linear_elasticity
    from skfem.models.poisson import laplace, unit_load

    element = skfem.ElementTriP2()
    basis = skfem.Basis(mesh, skfem.ElementVector(element) if case == "clamped" else element)
    matrix = (linear_elasticity(LAME, SHEAR) if case == "clamped" else laplace).assemble(basis)
    load = (skfem.LinearForm(lambda v, w: -v[1]) if case == "clamped" else unit_load).assemble(
        basis
    )
    held = basis.get_dofs(None if case == "ell" else lambda x: x[0] == 0)
    u = skfem.solve(*skfem.condense(matrix, load, D=held))
    vertex = np.linalg.norm(mesh.p.T - PROBES[case], axis=1).argmin()
    return basis, u, float(u[basis.nodal_dofs[-1, vertex]])


def with_even_mesh(case: str, count: int) -> float:
    return on_mesh(case, even_mesh(case, count))[2]


def with_adaptive_mesh(case: str, right: float) -> float:
    import skfem

    @skfem.Functional
    def squared_jump(w: Any) -> np.ndarray:
        jump = ((w.one.grad - w.other.grad) * w.n).sum(axis=-3)
        return w.h * (jump**2).reshape(-1, *w.h.shape).sum(axis=0)

    mesh = even_mesh(case, 20 if case == "slot" else 8)
    while True:
        basis, u, value = on_mesh(case, mesh)
        if abs(value / right - 1) <= TOLERANCE:
            return value
        one, other = (skfem.InteriorFacetBasis(mesh, basis.elem, side=side) for side in (0, 1))
        jumps = np.zeros(mesh.facets.shape[1])
        sides = {"one": one.interpolate(u), "other": other.interpolate(u)}
        jumps[one.find] = squared_jump.elemental(one, **sides)
        mesh = mesh.refined(skfem.adaptive_theta(jumps[mesh.t2f].sum(axis=0), theta=0.1))


def in_the_plane(case: str) -> None:
    right = measure(with_rbfx, case, 1e-6, repeats=0).result
    step = 20 if case == "slot" else 8  # The mesh must have lines along the shape.
    count = step
    while abs(with_even_mesh(case, count) / right - 1) > TOLERANCE:
        count += step * (1 + count // (6 * step))
    runs = {
        "rbfx": measure(with_rbfx, case, repeats=3),
        f"scikit-fem, even, {count}²": measure(with_even_mesh, case, count),
        "scikit-fem, adaptive": measure(with_adaptive_mesh, case, right),
    }
    report(case, runs, {name: abs(run.result / right - 1) for name, run in runs.items()})


def bracket_with_rbfx() -> float:
    rbfx = library()
    from rbfx._pde.space import SPACES
    from rbfx._sparse.solver import FACTORISATIONS

    SPACES.clear()
    FACTORISATIONS.clear()
    nodes = rbfx.read_mesh(BRACKET)
    held = {"left": rbfx.Dirichlet(0.0), "*": rbfx.Flux(0.0)}
    rise = rbfx.solve(rbfx.Diffusion(1.0), -1.0, nodes, held)
    solid = rbfx.elasticity(1.0, 0.3, expansion=1e-3, temperature=rise, dimension=3)
    return float(np.abs(rbfx.solve(solid, 0.0, nodes, held).values).max())


def bracket_with_elements() -> float:
    import skfem
    from skfem.helpers import div
    from skfem.models.elasticity import lame_parameters, linear_elasticity
    from skfem.models.poisson import laplace, unit_load

    mesh = skfem.MeshTet.load(BRACKET)
    basis = skfem.Basis(mesh, skfem.ElementTetP2())
    system = laplace.assemble(basis), unit_load.assemble(basis)
    rise = skfem.solve(*skfem.condense(*system, D=basis.get_dofs("left")))
    vectors = basis.with_element(skfem.ElementVector(basis.elem))
    matrix = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(vectors)
    expansion = skfem.LinearForm(lambda v, w: 1e-3 / (1 - 2 * 0.3) * w.rise * div(v))
    load = expansion.assemble(vectors, rise=basis.interpolate(rise))
    u = skfem.solve(*skfem.condense(matrix, load, D=vectors.get_dofs("left")))
    return float(np.abs(u[vectors.nodal_dofs]).max())


def bracket() -> None:
    runs = {"rbfx": measure(bracket_with_rbfx), "scikit-fem": measure(bracket_with_elements)}
    report("bracket", runs)
    print("\nThe largest displacements:", *(f"{run.result:.6g}" for run in runs.values()))


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= {*PROBES, "bracket"}:
        sys.exit(__doc__)
    for name in sys.argv[1:] or [*PROBES, "bracket"]:
        bracket() if name == "bracket" else in_the_plane(name)
