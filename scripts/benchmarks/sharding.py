"""The iterations of `solve_sharded` on 2, 4 and 8 devices, for Poisson's equation.

python scripts/benchmarks/sharding.py [--spacing 0.01]
"""

import argparse
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import rbfx
from rbfx._sharded.schwarz import Outcome, schwarz_gmres

CONDITIONS = {
    "Dirichlet": rbfx.Dirichlet(0.0),
    "one cold side": {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)},
}
CASES = [("Dirichlet", "strong"), ("one cold side", "strong"), ("one cold side", "weak")]


class Run(NamedTuple):
    """The error is the largest difference from `solve`, over the largest value."""

    iterations: int
    error: float


def run(nodes: rbfx.Nodes, conditions: str, form: str, devices: int) -> Run:
    problem = (rbfx.Laplacian(), -1, nodes, CONDITIONS[conditions])
    outcomes = []

    def recorded(*arguments: object) -> Outcome:
        outcomes.append(schwarz_gmres(*arguments))
        return outcomes[-1]

    with mock.patch("rbfx._sharded.pde.schwarz_gmres", recorded):
        values = rbfx.solve_sharded(*problem, form=form, devices=jax.devices()[:devices])
    alone = rbfx.solve(*problem, form=form).values
    return Run(outcomes[0].iterations, float(np.abs(values - alone).max() / alone.max()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spacing", type=float, default=0.01)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 8)
    nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), parser.parse_args().spacing)
    print(f"{len(nodes.points):,} nodes\n")
    print("| Conditions | Form | 2 | 4 | 8 | Error |")
    print("|---|---|---|---|---|---|")
    for conditions, form in CASES:
        runs = [run(nodes, conditions, form, devices) for devices in (2, 4, 8)]
        counts = " | ".join(str(one.iterations) for one in runs)
        error = max(one.error for one in runs)
        print(f"| {conditions} | {form} | {counts} | {error:.0e} |", flush=True)


if __name__ == "__main__":
    main()
