"""Fisher's equation: a population invades a channel as a travelling front."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)


def front(t: float, x: jax.Array) -> jax.Array:
    """The exact wave of speed 5 / √6."""
    return (1 + jnp.exp(x[0] / np.sqrt(6) - 5 * t / 6)) ** -2


nodes = rbfx.scatter_nodes(rbfx.Box((-10, 0), (30, 8)), spacing=0.6)
ends = rbfx.Dirichlet(front)
conditions = {"xmin": ends, "xmax": ends, "*": rbfx.Neumann(0.0)}
# ∂u/∂t = Δu + u (1 − u)
population = rbfx.evolve(
    rbfx.Laplacian(),
    lambda x: front(0.0, x),
    nodes,
    conditions,
    reaction=lambda u: u * (1 - u),
    t1=8.0,
    steps=200,
    ts=[0.0, 4.0, 8.0],
)

reference = jax.vmap(lambda x: front(8.0, x))(nodes.points)
error = np.abs(population.values[-1] - reference).max()
print(f"largest error {error:.1e}")
assert error < 2e-3

_, axes = plt.subplots(3, figsize=(6, 5), layout="compressed")
for ax, t, state in zip(axes, population.ts.tolist(), population, strict=True):
    state.plot(ax=ax)
    ax.set_title(f"t = {t:.0f}")
plt.savefig("reaction_diffusion.png")
