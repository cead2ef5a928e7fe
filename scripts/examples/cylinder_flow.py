"""Steady flow past a cylinder at Re 20: case 2D-1 of Schäfer and Turek (1996)."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

height = 0.41
centre = (0.2, 0.2)


def spacing(x: np.ndarray) -> float:
    """Finest at the cylinder."""
    return min(0.1 * np.linalg.norm(x - np.array(centre)) + 0.003, 0.04)


def inflow(x: jax.Array) -> tuple[jax.Array, float]:
    """A parabolic profile, whose mean speed is 0.2."""
    return 1.2 * x[1] * (height - x[1]) / height**2, 0


channel = rbfx.Box((0, 0), (2.2, height)) - rbfx.Ball(centre, 0.05, name="cylinder")
nodes = rbfx.scatter_nodes(channel, spacing)
velocity = (0, 1)  # The components of the solution; the last one is the pressure.
conditions = {
    "xmin": rbfx.Dirichlet(inflow, components=velocity),
    "xmax": rbfx.Flux(0.0),
    "*": rbfx.Dirichlet(0.0, components=velocity),  # no slip
}
flow = rbfx.solve(rbfx.navier_stokes(1e-3), 0.0, nodes, conditions)

# A coefficient is 2 · force / (speed² · diameter), which is 500 times the force.
force = -flow.flux("cylinder")[:2]
drag, lift = 500 * force
print(f"drag {drag:.4f} and lift {lift:.4f} on {len(nodes.points)} nodes; 5.5795 and 0.0106")
assert abs(drag / 5.5795 - 1) < 5e-3

_, axes = plt.subplots(2, figsize=(9, 3.9), layout="compressed")
flow.plot(ax=axes[0])
axes[0].set_title("velocity")
flow.plot(ax=axes[1], component=2)
axes[1].set_title("pressure")
plt.savefig("cylinder_flow.png")
