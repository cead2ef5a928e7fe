"""Points with normals on a ring become a solid, in which heat is conducted."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

around, across = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 1500))
spine = np.c_[np.cos(around), np.sin(around), 0 * around]
normals = spine * np.cos(across)[:, None] + np.outer(np.sin(across), [0, 0, 1])
scan = spine + 0.4 * normals

# Zero on the surface, and rising at a slope of 1 along the normals: a signed distance.
distance = rbfx.interpolate(scan, np.zeros(len(scan)), gradients=normals)
surface = distance.isosurface(0.0, spacing=0.08)
surface.to_stl("ring.stl")

nodes = rbfx.scatter_nodes(surface.domain(), 0.25)
temperature = rbfx.solve(rbfx.Laplacian(), -1.0, nodes, rbfx.Dirichlet(0.0))
volume = temperature.integrate(lambda x, u, grad: 1.0)
print(f"volume {volume:.3f}, against {2 * np.pi**2 * 0.4**2:.3f}")
print(f"hottest {temperature.values.max():.4f}, against about {0.4**2 / 4:.4f}")
assert abs(volume / (2 * np.pi**2 * 0.4**2) - 1) < 0.02

figure = plt.figure(figsize=(9, 3.4), layout="constrained")
points, solid = (figure.add_subplot(1, 2, place, projection="3d") for place in (1, 2))
points.scatter(*scan.T, s=2)
solid.plot_trisurf(*surface.vertices.T, triangles=surface.cells, antialiased=False)
for panel in points, solid:
    panel.set_box_aspect((2.8, 2.8, 0.8), zoom=1.5)
    panel.set_axis_off()
figure.savefig("scan_to_solid.png", dpi=80)
