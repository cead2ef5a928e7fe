"""The number of devices is fixed when JAX starts, so each case runs in processes of its own."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import rbfx

EXAMPLE = Path(__file__).parents[2] / "scripts" / "examples" / "many_processes.py"

FOUR_DEVICES = """
import jax, lineax as lx, numpy as np, rbfx
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1.0), 0.09)
points, operator = nodes.points[:-1 - len(nodes.points) % 4], rbfx.Laplacian()
sharded, whole = rbfx.discretize_sharded(operator, points), rbfx.discretize(operator, points)
assert len({shard.device for shard in sharded.weights.addressable_shards}) == 4
assert len(sharded.weights) == len(points) + 1
assert (sharded.to_scipy() != whole.to_scipy()).nnz == 0
np.testing.assert_allclose(sharded.mv(points[:, 0] ** 2), 2.0, atol=1e-7)
np.testing.assert_array_equal(rbfx.evaluate_sharded(np.sin, points[:2]), np.sin(points[:2]))
problem = operator, lambda x: x[0], nodes, rbfx.Robin(1.0, 0.5, 2.0)
np.testing.assert_allclose(rbfx.solve_sharded(*problem), rbfx.solve(*problem).values, atol=1e-8)
u = rbfx.solve(*problem)
held = rbfx.solve_sharded(*problem[:2], u.space, problem[3])
np.testing.assert_allclose(held, u.values, atol=1e-8)
thin = operator, -1.0, rbfx.grid_nodes(rbfx.Box((0, 0), (1, 0.1)), (31, 4)), rbfx.Dirichlet(0.0)
np.testing.assert_allclose(rbfx.solve_sharded(*thin), rbfx.solve(*thin).values, atol=1e-11)
x = np.linspace(0, 1, 30)
padded = rbfx.discretize_sharded(rbfx.Identity() - 1e-4 * operator, x)
dense = padded.to_scipy().toarray()
for matrix, view in ((dense, padded), (dense.T, padded.T)):
    found = lx.linear_solve(view, np.cos(x), rbfx.SparseSolver()).value
    np.testing.assert_allclose(found, np.linalg.solve(matrix, np.cos(x)), atol=1e-12)
np.testing.assert_array_equal(lx.diagonal(padded), np.diag(dense))
"""


def test_four_devices_give_the_result_of_one():
    subprocess.run([sys.executable, "-c", FOUR_DEVICES], check=True, timeout=250)


def test_two_processes_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    command = [sys.executable, EXAMPLE, address, "2"]
    runs = [
        subprocess.Popen([*command, number], stdout=subprocess.PIPE, text=True, env=environment)
        for number in "01"
    ]
    try:
        outputs = [run.communicate(timeout=250)[0] for run in runs]
    finally:
        for run in runs:
            run.kill()
    for output in outputs:
        assert "2 devices" in output
        solved, evaluated, differentiated = map(float, output.split()[-3:])
        assert solved < 1e-9 and evaluated < 1e-9 and abs(differentiated) < 1e-5


def test_bad_input():
    nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 8)
    with pytest.raises(ValueError, match="level of u"):
        rbfx.solve_sharded(rbfx.Laplacian(), 0.0, nodes, rbfx.Neumann(0.0))
    with pytest.raises(ValueError, match="JAX devices"):
        rbfx.discretize_sharded(rbfx.Laplacian(), nodes.points, devices=[0, 1])
    with pytest.raises(ValueError, match="stalled at a relative residual"):
        rbfx.solve_sharded(rbfx.Laplacian(), 1.0, nodes, rbfx.Dirichlet(0.0), tolerance=1e-30)
