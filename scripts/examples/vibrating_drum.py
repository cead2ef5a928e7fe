"""A drum is struck off its centre. The waves cross it and come back, and keep their energy."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)


def strike(x: jax.Array) -> jax.Array:
    return jnp.exp(-40 * ((x[0] - 0.4) ** 2 + x[1] ** 2))


nodes = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1), spacing=0.045)
times = [0.5, 1.2, 2.0]
# With an initial velocity, the equation is ∂²u/∂t² = Δu.
skin = rbfx.evolve(
    rbfx.Laplacian(), 0.0, nodes, rbfx.Dirichlet(0.0), t1=2.0, steps=200, ts=times, velocity=strike
)

kinetic = skin.velocity.integrate(lambda x, v, grad: v**2 / 2)
potential = skin.integrate(lambda x, u, grad: grad @ grad / 2)
energy = kinetic + potential
print(f"energy {energy.round(5)}; the strike gave {np.pi / 160:.5f}")
assert np.allclose(energy, np.pi / 160, rtol=2e-3)

_, axes = plt.subplots(1, 3, figsize=(11, 3), layout="compressed")
for ax, t, state in zip(axes, times, skin, strict=True):
    state.plot(ax=ax)
    ax.set_title(f"t = {t}")
plt.savefig("vibrating_drum.png")
