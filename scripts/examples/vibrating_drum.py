"""A drum is struck off its centre. The waves cross it and come back, and keep their energy."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)


def strike(x: jax.Array) -> jax.Array:
    return jnp.exp(-40 * ((x[0] - 0.4) ** 2 + x[1] ** 2))


nodes, rim = rbfx.scatter_nodes(rbfx.Ball((0, 0), 1), 0.045), rbfx.Dirichlet(0.0)
times = [0.5, 1.2, 2.0]
skin = rbfx.evolve(rbfx.Laplacian(), 0.0, nodes, rim, t1=2.0, steps=200, ts=times, velocity=strike)

energy = skin.velocity.integrate(lambda x, v, grad: v**2 / 2)
energy += skin.integrate(lambda x, u, grad: grad @ grad / 2)
print(f"energy {energy.round(5)}; the strike gave {np.pi / 160:.5f}")
assert np.allclose(energy, np.pi / 160, rtol=2e-3)

_, axes = plt.subplots(1, 3, figsize=(11, 3), layout="compressed")
for ax, level, t in zip(axes, range(3), times, strict=True):
    skin[level].plot(ax=ax).set_title(f"t = {t}")
plt.savefig("vibrating_drum.png")
