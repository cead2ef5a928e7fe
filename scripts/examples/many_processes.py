"""One Poisson problem on several processes: many_processes.py ADDRESS PROCESSES NUMBER"""

import sys

import jax
import numpy as np

import rbfx

address = sys.argv[1]
processes = int(sys.argv[2])
number = int(sys.argv[3])

jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address,
    processes,
    number,
    coordinator_bind_address=address,  # Listen on no other interface.
    cluster_detection_method="deactivate",  # Do not probe for a cloud.
)

nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (1, 1)), spacing=0.03)
conditions = {"xmax": rbfx.Neumann(0.0), "*": rbfx.Dirichlet(0.0)}
values = rbfx.solve_sharded(rbfx.Laplacian(), -1.0, nodes, conditions)

# Check the solve and the evaluation against one process, and that the Laplacian is −1.
serial = rbfx.solve(rbfx.Laplacian(), -1.0, nodes, conditions)
evaluated = rbfx.evaluate_sharded(serial, nodes.points)
matrix = rbfx.discretize_sharded(rbfx.Laplacian(), nodes.points)
laplacian = rbfx.gather(matrix.mv(values))
print(f"{jax.device_count()} devices; differences from one process:")
print(
    np.abs(values - serial.values).max(),
    np.abs(evaluated - serial.values).max(),
    np.median(laplacian) + 1,
)
