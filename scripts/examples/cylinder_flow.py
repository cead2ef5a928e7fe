"""Steady flow past a cylinder at Re 20: case 2D-1 of Schäfer and Turek (1996)."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

channel = rbfx.Box((0, 0), (2.2, 0.41)) - rbfx.Ball((0.2, 0.2), 0.05, name="cylinder")
nodes = rbfx.scatter_nodes(channel, lambda x: min(0.1 * np.linalg.norm(x - 0.2) + 0.003, 0.04))
inflow = rbfx.Dirichlet(lambda x: (1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0), components=(0, 1))
walls = {"xmin": inflow, "xmax": rbfx.Flux(0.0), "*": rbfx.Dirichlet(0.0, components=(0, 1))}
flow = rbfx.solve(rbfx.navier_stokes(1e-3), 0.0, nodes, walls)

drag, lift = -500 * flow.flux("cylinder")[:2]
print(f"drag {drag:.4f} and lift {lift:.4f} on {len(nodes.points)} nodes; 5.5795 and 0.0106")
assert abs(drag / 5.5795 - 1) < 5e-3

_, axes = plt.subplots(2, figsize=(9, 3.9), layout="compressed")
flow.plot(ax=axes[0]).set_title("velocity")
flow.plot(ax=axes[1], component=2).set_title("pressure")
plt.savefig("cylinder_flow.png")
