"""Spots, a mode and a drifting cloud. Two files of models may replace the first two shapes."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)
points = np.random.default_rng(0).normal(size=(1200, 3))
globe = rbfx.surface_nodes(points / np.linalg.norm(points, axis=1, keepdims=True))
torus = rbfx.surface_nodes(rbfx.revolve(rbfx.Ball((0.45, 0), 0.2)), 0.08)
animal, statue = map(rbfx.surface_nodes, sys.argv[1:] or [torus, globe])

# Schnakenberg's two species, from a slight disturbance of their even state.
species = rbfx.Equation(
    flux=lambda x, u, grad: jnp.array([[0.001], [0.02]]) * grad,
    source=lambda x, u, grad: jnp.array([0.1 - u[0], 0.9]) + u[0] ** 2 * u[1] * jnp.array([1, -1]),
    shape=(2,),
)
start = [1.0, 0.9] + 0.1 * np.random.default_rng(1).normal(size=(len(animal.points), 2))
spots = rbfx.evolve(species, start, animal, {}, t1=30.0, steps=60).values[-1, :, 0]
assert np.ptp(spots) > 1

modes = rbfx.spectrum(rbfx.Laplacian(), statue, {"*": rbfx.Neumann(0.0)}, count=8)

# A wind turns the globe's air by a right angle about z.
wind = (lambda x: x[1]) * rbfx.Derivative(0) - (lambda x: x[0]) * rbfx.Derivative(1)
cloud = rbfx.evolve(wind, lambda x: jnp.exp(-4 * (1 + x[0])), globe, {}, t1=np.pi / 2, steps=100)
error = np.abs(cloud.values[-1] - np.exp(-4 * (1 + globe.points[:, 1]))).max()
print(f"the cloud is carried with an error of {error:.1e}")
assert error < 0.05

_, axes = plt.subplots(1, 3, figsize=(12, 3.6), subplot_kw={"projection": "3d"}, layout="tight")
rbfx.plot_field(animal, spots, ax=axes[0])
modes.mode(7).plot(ax=axes[1])
cloud.plot(ax=axes[2])
for ax, title in zip(axes, ["Turing's spots", "The eighth mode", "Transport"], strict=True):
    ax.set_axis_off()
    ax.set_title(title)
plt.savefig("on_surfaces.png")
