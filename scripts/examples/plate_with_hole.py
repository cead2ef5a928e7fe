"""Steady heat flow from a hot hole to the cold edges of a square plate."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

radius = 0.1
plate = rbfx.Box((-0.5, -0.5), (0.5, 0.5)) - rbfx.Ball((0, 0), radius, name="hole")
nodes = rbfx.scatter_nodes(plate, lambda x: 0.06 * jnp.linalg.norm(x))
conditions = {"hole": rbfx.Dirichlet(1.0), "*": rbfx.Dirichlet(0.0)}
temperature = rbfx.solve(rbfx.Laplacian(), 0.0, nodes, conditions)

flow = temperature.flux("hole")

# Seen from a small hole, the unit square acts like a circle of its conformal radius.
conformal_radius = 4 * np.sqrt(np.pi) / math.gamma(0.25) ** 2
reference = 2 * np.pi / np.log(conformal_radius / radius)
print(f"heat flow {flow:.5f}, reference {reference:.5f}")
assert abs(flow / reference - 1) < 1e-3

temperature.plot("plate_with_hole.png")
