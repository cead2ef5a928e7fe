"""Errors on notched and slotted parts under a uniform load, with one cold face and insulated walls.

The solutions are singular at the inner corners and edges. Each error is the largest at the nodes,
over the largest temperature, against refined quadratic elements from scikit-fem. "Reference" is how
much those change, in the same measure, when their mesh is 1.5 times coarser.
"""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from parts import SOLIDS, Plate, Solid, plate, reference, write_mesh

import rbfx


class Result(NamedTuple):
    """The error, the smallest value, the estimated error over the true one, and the reference's."""

    error: float
    smallest: float
    ratio: float
    doubt: float


def nodes_of(part: Plate | Solid) -> rbfx.Nodes:
    if isinstance(part, Solid):
        with tempfile.TemporaryDirectory() as folder:
            write_mesh(part, Path(folder) / "part.msh")
            return rbfx.read_mesh(Path(folder) / "part.msh")
    domain = rbfx.Polygon(part.outline, names=["wall"] * (len(part.outline) - 1) + ["cold"])
    for lower, upper in part.cuts:
        domain = domain - rbfx.Box(lower, upper, name="slot")
    return rbfx.scatter_nodes(domain, part.spacing)


def run(part: Plate | Solid, form: str) -> Result:
    nodes = nodes_of(part)
    truth, rougher = (reference(part, nodes.points, coarseness) for coarseness in (1.0, 1.5))
    walls = {"cold": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
    u = rbfx.solve(rbfx.Laplacian(), -1.0, nodes, walls, form=form)
    error, doubt = (np.abs(x - truth).max() for x in (np.asarray(u.values), rougher))
    ratio = float(u.error_estimate()) / error
    result = Result(error / truth.max(), float(u.values.min()), ratio, doubt / truth.max())
    figures = f"{result.error:.2%} | {result.smallest:.2g} | {ratio:.2f} | {result.doubt:.3%}"
    print(f"| {part.name} | {len(truth):,} | {figures} |", flush=True)
    return result


def summary(title: str, results: list[Result]) -> str:
    errors, smallest, ratios, doubts = np.transpose(results)
    return (
        f"{len(results)} {title}: median error {np.median(errors):.2%}, worst {errors.max():.2%}; "
        f"smallest value {smallest.min():.2g}; estimate within 0.3 to 10 times the error in "
        f"{np.mean((ratios >= 0.3) & (ratios <= 10)):.0%}; references within {doubts.max():.3%}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plates", type=int, default=30, help="how many random plates")
    parser.add_argument("--solids", type=int, default=len(SOLIDS), help="how many Gmsh parts")
    parser.add_argument("--form", choices=("auto", "weak", "strong"), default="auto")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| Part | nodes | error | smallest | estimate / error | reference |\n{'|---' * 6}|")
    groups = {"plates": map(plate, range(options.plates)), "solids": SOLIDS[: options.solids]}
    results = {title: [run(p, options.form) for p in parts] for title, parts in groups.items()}
    print("", *(summary(title, found) for title, found in results.items() if found), sep="\n")


if __name__ == "__main__":
    main()
