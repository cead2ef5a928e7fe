"""An oval drum is shaped so that its two lowest notes are A at 110 Hz and the fourth above it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import rbfx

jax.config.update("jax_enable_x64", True)
wave_speed = 100.0  # m/s
pitches = jnp.array([110.0, 110.0 * 4 / 3])


def oval(sizes: jax.Array) -> rbfx.AbstractDomain:
    radius, reach = sizes
    middle = rbfx.Box((-reach, -radius), (reach, radius))
    return middle | rbfx.Ball((-reach, 0), radius) | rbfx.Ball((reach, 0), radius)


def modes(nodes: rbfx.Nodes) -> rbfx.Spectrum:
    return rbfx.spectrum(wave_speed**2 * rbfx.Laplacian(), nodes, rbfx.Dirichlet(0.0), count=2)


def discord(sizes: jax.Array) -> jax.Array:
    return jnp.sum(jnp.log(modes(first.moved(oval(sizes))).frequencies / pitches) ** 2)


sizes = jnp.array([0.35, 0.12])
first = rbfx.scatter_nodes(oval(sizes), 0.05)
gradient = jax.jit(jax.grad(discord))
optimiser = optax.sgd(0.05, momentum=0.75)
state = optimiser.init(sizes)
for _ in range(70):
    update, state = optimiser.update(gradient(sizes), state)
    sizes += update

tuned = modes(rbfx.scatter_nodes(oval(sizes), 0.05))
print(f"{modes(first).frequencies.round(1)} Hz became {tuned.frequencies.round(1)} Hz")
assert jnp.allclose(tuned.frequencies, pitches, rtol=2e-3)

_, axes = plt.subplots(1, 2, figsize=(9, 2.5), layout="compressed")
for index, ax in enumerate(axes):
    tuned.mode(index).plot(ax=ax)
    ax.set_title(f"{tuned.frequencies[index]:.1f} Hz")
plt.savefig("tuned_drum.png")
