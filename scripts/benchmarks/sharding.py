"""The iterations of `solve_sharded` on 2, 4 and 8 devices, for Poisson's equation.

python scripts/benchmarks/sharding.py [--spacing 0.01]
"""

import argparse
from unittest import mock

import jax
import numpy as np

import rbfx
from rbfx._sharded import pde

WALLS = {
    "Dirichlet": rbfx.Dirichlet(0.0),
    "one cold side": {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)},
}


def iterations(nodes: rbfx.Nodes, walls: str, form: str, devices: int) -> tuple[int, float]:
    """Their number, and the largest difference from `solve` over the largest value."""
    outcomes, solver, problem = (
        [],
        pde.solve_by_regions,
        (rbfx.Laplacian(), -1, nodes, WALLS[walls]),
    )
    with mock.patch.object(
        pde, "solve_by_regions", lambda *x: outcomes.append(solver(*x)) or outcomes[-1]
    ):
        values = rbfx.solve_sharded(*problem, form=form, devices=jax.devices()[:devices])
    alone = rbfx.solve(*problem, form=form).values
    return outcomes[0].iterations, float(np.abs(values - alone).max() / alone.max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spacing", type=float, default=0.01)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 8)
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), parser.parse_args().spacing)
    print(f"{len(nodes.points):,} nodes\n\n| Walls | Form | 2 | 4 | 8 | Error |\n{'|---' * 6}|")
    for walls, form in ("Dirichlet", "strong"), *(("one cold side", x) for x in ("strong", "weak")):
        counts, errors = zip(*(iterations(nodes, walls, form, n) for n in (2, 4, 8)), strict=True)
        print(
            f"| {walls} | {form} | {' | '.join(map(str, counts))} | {max(errors):.0e} |", flush=True
        )


if __name__ == "__main__":
    main()
