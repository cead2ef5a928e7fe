"""Two chips heat a block. Where should its cooling channel go, for the least RMS temperature?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import rbfx

jax.config.update("jax_enable_x64", True)
walls = {"channel": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}


def block(centre: jax.Array) -> rbfx.AbstractDomain:
    return rbfx.Box((0, 0), (2, 1)) - rbfx.Ball(centre, 0.12, name="channel")


def heating(x: jax.Array) -> jax.Array:
    squares = ((x - jnp.array([(0.3, 0.9), (1.7, 0.1)])) ** 2).sum(axis=1)
    return jnp.array([100.0, 200.0]) @ jnp.exp(-squares / 0.2**2)


def solved(nodes: rbfx.Nodes) -> rbfx.Solution:
    return rbfx.solve(-rbfx.Laplacian(), heating, nodes, walls)


def rms(u: rbfx.Solution) -> jax.Array:
    return jnp.sqrt(u.integrate(lambda x, u, grad: u**2) / u.integrate(lambda x, u, grad: 1.0))


centre = jnp.array([0.9, 0.6])
first = rbfx.scatter_nodes(block(centre), 0.07)
gradient = jax.jit(jax.grad(lambda centre: rms(solved(first.moved(block(centre))))))
optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 40), b1=0.5)
state = optimiser.init(centre)
for _ in range(40):
    update, state = optimiser.update(gradient(centre), state)
    centre += update

before = solved(first)
after = solved(rbfx.scatter_nodes(block(centre), 0.07))
print(f"at {centre.round(2)}, the RMS temperature is {rms(after):.2f}, from {rms(before):.2f}")
assert rms(after) < 0.8 * rms(before)

_, axes = plt.subplots(1, 2, figsize=(9, 2.4), layout="compressed")
for u, ax in zip([before, after], axes, strict=True):
    u.plot(ax=ax)
    ax.set_title(f"RMS temperature {rms(u):.2f}")
plt.savefig("cooling_channel.png")
