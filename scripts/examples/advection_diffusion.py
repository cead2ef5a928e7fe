"""A drop of dye spreads while a vortex carries it through 90°."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

diffusivity = 0.002
age = 3.0  # For how long the drop has spread at t = 0.


def exact(t: float, x: jax.Array) -> jax.Array:
    """A Gaussian that widens, and whose centre goes round the origin."""
    centre = 0.4 * jnp.array([jnp.cos(t), jnp.sin(t)])
    return age / (age + t) * jnp.exp(-jnp.sum((x - centre) ** 2) / (4 * diffusivity * (age + t)))


# ∂u/∂t = diffusivity · Δu − v·∇u, with the velocity v = (−y, x).
advection = (lambda x: -x[1]) * rbfx.Derivative(0) + (lambda x: x[0]) * rbfx.Derivative(1)
transport = diffusivity * rbfx.Laplacian() - advection
nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1), spacing=0.035)
end = np.pi / 2
dye = rbfx.evolve(transport, lambda x: exact(0.0, x), nodes, rbfx.Dirichlet(0.0), t1=end, steps=200)

reference = jax.vmap(lambda x: exact(end, x))(nodes.points)
error = np.abs(dye.values[-1] - reference).max()
print(f"largest error {error:.1e}")
assert error < 2e-3

_, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="compressed")
for ax, level in zip(axes, (0, -1), strict=True):
    dye[level].plot(ax=ax)
    ax.set_title(f"t = {dye.ts[level]:.2f}")
plt.savefig("advection_diffusion.png")
