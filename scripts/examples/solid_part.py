"""An eighth of a thick spherical vessel: hot inside, and cooled by convection outside."""

import jax
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

shell = rbfx.Ball((0, 0, 0), 1.0, name="outer") - rbfx.Ball((0, 0, 0), 0.5, name="inner")
octant = rbfx.Box((-2, 0, -2), (0, 2, 0))
nodes = rbfx.scatter_nodes(shell & octant, spacing=0.06)
conditions = {
    "inner": rbfx.Dirichlet(100.0),
    "outer": rbfx.Robin(2.0, 1.0, 2.0 * 20),  # h u + k ∂u/∂n = h × ambient
    "*": rbfx.Neumann(0.0),  # the planes of symmetry
}
temperature = rbfx.solve(rbfx.Laplacian(), 0.0, nodes, conditions)

radius = np.linalg.norm(nodes.points, axis=1)
exact = (160 / radius - 20) / 3
error = np.abs(temperature.values - exact).max()
print(f"{len(nodes.points)} nodes, largest error {error:.3f} °C")
assert error < 0.2

temperature.to_vtk("solid_part.vtu")
temperature.plot("solid_part.png")
