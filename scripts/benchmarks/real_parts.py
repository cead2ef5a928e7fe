"""Errors on notched and slotted parts under a uniform load. One face is cold, the rest insulated.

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
    """The two errors are relative to the largest temperature."""

    error: float
    smallest_value: float
    estimate_over_error: float
    reference_error: float


def nodes_of(part: Plate | Solid) -> rbfx.Nodes:
    if isinstance(part, Solid):
        with tempfile.TemporaryDirectory() as folder:
            write_mesh(part, Path(folder) / "part.msh")
            return rbfx.read_mesh(Path(folder) / "part.msh")
    domain = rbfx.Polygon(part.outline, names=["insulated"] * (len(part.outline) - 1) + ["cold"])
    for lower, upper in part.cuts:
        domain = domain - rbfx.Box(lower, upper, name="slot")
    return rbfx.scatter_nodes(domain, part.spacing)


def run(part: Plate | Solid, form: str) -> Result:
    nodes = nodes_of(part)
    truth = reference(part, nodes.points)
    coarser = reference(part, nodes.points, coarseness=1.5)
    conditions = {"cold": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
    u = rbfx.solve(rbfx.Laplacian(), -1.0, nodes, conditions, form=form)
    error = np.abs(np.asarray(u.values) - truth).max()
    result = Result(
        error=error / truth.max(),
        smallest_value=float(u.values.min()),
        estimate_over_error=float(u.error_estimate()) / error,
        reference_error=np.abs(coarser - truth).max() / truth.max(),
    )
    print(
        f"| {part.name} | {len(truth):,} | {result.error:.2%} | {result.smallest_value:.2g} | "
        f"{result.estimate_over_error:.2f} | {result.reference_error:.3%} |",
        flush=True,
    )
    return result


def summary(title: str, results: list[Result]) -> str:
    errors = [result.error for result in results]
    smallest = np.min([result.smallest_value for result in results])
    estimated_well = np.mean([0.3 <= result.estimate_over_error <= 10 for result in results])
    reference_error = np.max([result.reference_error for result in results])
    return (
        f"{len(results)} {title}: median error {np.median(errors):.2%}, "
        f"worst {np.max(errors):.2%}; smallest value {smallest:.2g}; "
        f"estimate within 0.3 to 10 times the error in {estimated_well:.0%}; "
        f"references within {reference_error:.3%}."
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
