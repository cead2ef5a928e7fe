"""The number of devices is fixed when JAX starts, so each case runs in processes of its own."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import rbfx

EXAMPLE = Path(__file__).parents[2] / "scripts" / "examples" / "many_processes.py"

FOUR_DEVICES = """
import jax, lineax as lx, numpy as np, rbfx
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1.0), 0.09)
points = nodes.points[:-1 - len(nodes.points) % 4]
operator = rbfx.Laplacian()
sharded = rbfx.discretize_sharded(operator, points)
whole = rbfx.discretize(operator, points)
assert len({shard.device for shard in sharded.weights.addressable_shards}) == 4
assert len(sharded.weights) == len(points) + 1
assert (sharded.to_scipy() != whole.to_scipy()).nnz == 0
np.testing.assert_allclose(sharded.mv(points[:, 0] ** 2), 2.0, atol=1e-7)
np.testing.assert_array_equal(rbfx.evaluate_sharded(np.sin, points[:2]), np.sin(points[:2]))
problem = operator, lambda x: x[0], nodes, rbfx.Robin(1.0, 0.5, 2.0)
np.testing.assert_allclose(rbfx.solve_sharded(*problem), rbfx.solve(*problem).values, atol=1e-8)
u = rbfx.solve(*problem)
on_space = rbfx.solve_sharded(*problem[:2], u.space, problem[3])
np.testing.assert_allclose(on_space, u.values, atol=1e-8)
u = rbfx.solve(*problem, form="strong")
np.testing.assert_allclose(rbfx.solve_sharded(*problem, form="strong"), u.values, atol=1e-8)
thin = operator, -1.0, rbfx.grid_nodes(rbfx.Box((0, 0), (1, 0.1)), (31, 4)), rbfx.Dirichlet(0.0)
stepped_down = rbfx.solve(*thin, form="strong").values
np.testing.assert_allclose(rbfx.solve_sharded(*thin, form="strong"), stepped_down, atol=1e-11)
# Three unknowns leave a device with none.
tiny = operator, -2.0, rbfx.grid_nodes(rbfx.Box((0,), (1,)), 5), rbfx.Dirichlet(0.0)
np.testing.assert_allclose(rbfx.solve_sharded(*tiny), rbfx.solve(*tiny).values, atol=1e-11)
x = np.linspace(0, 1, 30)
padded = rbfx.discretize_sharded(rbfx.Identity() - 1e-4 * operator, x)
dense = padded.to_scipy().toarray()
for matrix, view in ((dense, padded), (dense.T, padded.T)):
    found = lx.linear_solve(view, np.cos(x), rbfx.SparseSolver()).value
    np.testing.assert_allclose(found, np.linalg.solve(matrix, np.cos(x)), atol=1e-12)
np.testing.assert_array_equal(lx.diagonal(padded), np.diag(dense))
"""


EIGHT_DEVICES = """
import jax, numpy as np, rbfx
from rbfx._sharded import pde, schwarz
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 8)
counts = []
programs = []
solver = pde.schwarz_gmres
compiled = schwarz.compiled
def counted(*arguments):
    outcome = solver(*arguments)
    counts.append(outcome.iterations)
    return outcome
def watched(function, step, mesh, effort):
    program = compiled(function, step, mesh, effort=effort)
    def run(*arguments):
        if step is schwarz._arnoldi_step and not programs:
            programs.append(jax.jit(program).lower(*arguments).compile().as_text())
        return program(*arguments)
    return run
pde.schwarz_gmres = counted
schwarz.compiled = watched
slotted = rbfx.Box((0, 0), (1, 1)) - rbfx.Box((0.45, 0.3), (0.55, 1.1), name="slot")
nodes = rbfx.scatter_nodes(slotted, 0.035)
conditions = {"xmin": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
problem = rbfx.Laplacian(), -1.0, nodes, conditions
alone = rbfx.solve(*problem).values
np.testing.assert_allclose(rbfx.solve_sharded(*problem), alone, atol=1e-8)
rbfx.solve_sharded(*problem, devices=jax.devices()[:2])
assert counts[0] <= 1.5 * counts[1], counts
assert "all-to-all" in programs[0] and "all-gather" not in programs[0]
# u is the load over k, so its derivatives are known.
total = lambda k, load: rbfx.solve_sharded(k * problem[0], -load, nodes, conditions).sum()
slopes = jax.grad(total, (0, 1))(1.0, 1.0)
np.testing.assert_allclose(slopes, [-alone.sum(), alone.sum()], rtol=1e-7)
"""


@pytest.mark.slow
def test_eight_devices_exchange_halos_and_give_the_safe_form_and_its_gradient():
    subprocess.run([sys.executable, "-c", EIGHT_DEVICES], check=True, timeout=250)


@pytest.mark.slow
def test_four_devices_give_the_result_of_one():
    subprocess.run([sys.executable, "-c", FOUR_DEVICES], check=True, timeout=250)


@pytest.fixture
def hosts():
    """An address, and what starts a command on each of two hosts.

    They are network namespaces joined by a cable if this user may make those, or else loopback.
    """

    def ip(line):
        return not subprocess.run(["ip", *line.split()], capture_output=True).returncode

    names = {f"rbfx{os.getpid()}-{k}": f"192.0.2.{k}" for k in (1, 2)}
    lines = [f"netns add {name}" for name in names]
    lines += ["link add cable netns {} type veth peer name cable netns {}".format(*names)]
    for name, address in names.items():
        lines += [f"-n {name} address add {address}/24 dev cable"]
        lines += [f"-n {name} link set {device} up" for device in ("cable", "lo")]
        lines += [f"netns exec {name} unshare --uts true"]
    if shutil.which("ip") and all(map(ip, lines)):
        # Gloo listens at the address that its host's name stands for.
        named = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"']
        yield "192.0.2.1:4455", [["ip", "netns", "exec", k, *named, x] for k, x in names.items()]
    else:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        yield f"127.0.0.1:{port}", [[], []]
    for name in names if shutil.which("ip") else ():
        ip(f"netns delete {name}")


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(hosts):
    address, starts = hosts
    print("coordinator", address)
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    command = [sys.executable, EXAMPLE, address, "2"]
    runs = [
        subprocess.Popen([*start, *command, k], stdout=subprocess.PIPE, text=True, env=environment)
        for k, start in zip("01", starts, strict=True)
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


@pytest.mark.slow
def test_bad_input():
    nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), 8)
    with pytest.raises(ValueError, match="level of u"):
        rbfx.solve_sharded(rbfx.Laplacian(), 0.0, nodes, rbfx.Neumann(0.0))

    def total(k):
        return rbfx.solve_sharded(k * rbfx.Laplacian(), 1.0, nodes, rbfx.Dirichlet(0.0)).sum()

    for transformed in jax.jit(total), jax.grad(jax.grad(total)):
        with pytest.raises(ValueError, match="one `jax.grad`, and no `jit`"):
            transformed(1.0)
    with pytest.raises(ValueError, match="JAX devices"):
        rbfx.discretize_sharded(rbfx.Laplacian(), nodes.points, devices=[0, 1])
    with pytest.raises(ValueError, match="stalled at a relative residual"):
        rbfx.solve_sharded(rbfx.Laplacian(), 1.0, nodes, rbfx.Dirichlet(0.0), tolerance=1e-30)


def test_a_source_need_not_be_finite_at_a_dirichlet_node():
    nodes = rbfx.grid_nodes(rbfx.Box((0, 0), (1, 1)), (21, 21))
    source = jax.numpy.full(441, -1.0).at[0].set(float("nan"))
    found = rbfx.solve_sharded(rbfx.Laplacian(), source, nodes, rbfx.Dirichlet(0.0), form="strong")
    assert found.max() == pytest.approx(0.07367, rel=1e-3)
