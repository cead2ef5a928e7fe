"""Flows, transport and a solid at full size, against published or independent values.

python scripts/benchmarks/references.py [cylinder] [cavity] [bump] [bracket]
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import rbfx

NO_SLIP = rbfx.Dirichlet(0.0, components=(0, 1))
BRACKET = Path(__file__).parents[2] / "tests" / "geometry" / "meshes" / "bracket.msh"


def cylinder() -> str:
    """Schäfer and Turek's case 2D-1, on even nodes."""
    channel = rbfx.Box((0, 0), (2.2, 0.41)) - rbfx.Ball((0.2, 0.2), 0.05, name="cylinder")
    nodes = rbfx.scatter_nodes(channel, 0.0118)
    inflow = rbfx.Dirichlet(lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0), components=(0, 1))
    conditions = {"xmin": inflow, "xmax": rbfx.Flux(0.0), "*": NO_SLIP}
    flow = rbfx.solve(rbfx.navier_stokes(1e-3), 0.0, nodes, conditions)
    drag, lift = -500 * flow.flux("cylinder")[:2]  # 2 · force / (speed² · diameter)
    return f"{len(nodes.points)} nodes: drag {drag:.4f} for 5.5795, lift {lift:.4f} for 0.0106"


def cavity() -> str:
    """Three velocities of Ghia, Ghia and Shin."""
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), 0.03)
    errors = {}
    conditions = {"ymax": rbfx.Dirichlet((1.0, 0.0), components=(0, 1)), "*": NO_SLIP}
    by_reynolds = {100: [-0.1015, -0.2109, 0.2315], 1000: [-0.3829, -0.1065, 0.333]}
    for reynolds, published in by_reynolds.items():
        flow = rbfx.solve(rbfx.navier_stokes(1 / reynolds), 0.0, nodes, conditions)
        found = flow([[0.5, 0.1719], [0.5, 0.4531], [0.5, 0.8516]])[:, 0]
        errors[f"Re {reynolds}"] = f"{np.abs(found - np.array(published)).max():.4f}"
    return f"{len(nodes.points)} nodes: largest errors {errors}"


def bump() -> str:
    """A Gaussian of height 1, carried twice round a periodic square along its diagonal."""
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1), periodic=True), 0.016)
    start = np.exp(-60 * ((nodes.points - 0.5) ** 2).sum(axis=1))
    wind = -1 * (rbfx.Derivative(0) + rbfx.Derivative(1))
    end = rbfx.evolve(wind, start, nodes, {}, t1=2.0, steps=2000, ts=[2.0]).values[0]
    return f"{len(start)} nodes, 2,000 steps: largest error {np.abs(end - start).max():.4f}"


def bracket() -> str:
    """The largest sag of a clamped Gmsh part, beside quadratic elements on its cells."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    nodes = rbfx.read_mesh(BRACKET)
    conditions = {"left": rbfx.Dirichlet(0.0), "*": rbfx.Flux(0.0)}
    solid = rbfx.elasticity(1e3, 0.3, dimension=3)
    sag = rbfx.solve(solid, (0, 0, 1.0), nodes, conditions).values[:, 2]

    mesh = skfem.MeshTet(nodes.points.T.copy(), np.asarray(nodes.cells).T.copy())
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP2()), intorder=2)
    matrix = linear_elasticity(*lame_parameters(1e3, 0.3)).assemble(basis)
    load = skfem.LinearForm(lambda v, w: -v[2]).assemble(basis)
    facets = mesh.boundary_facets()
    on_left = np.isin(mesh.facets[:, facets], nodes.boundaries["left"].indices).all(axis=0)
    u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(facets[on_left])))
    peer = u[basis.nodal_dofs[2]]
    return f"{len(sag)} nodes: {sag.min():.5f} for {peer.min():.5f}"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cases = {case.__name__: case for case in (cylinder, cavity, bump, bracket)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(cases))
    for name in parser.parse_args().cases:
        start = time.perf_counter()
        print(f"{name}, {cases[name]()}, in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
