"""Find a buried inclusion from 36 noisy temperatures, by differentiating through the solver."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import rbfx

jax.config.update("jax_enable_x64", True)

square = rbfx.Box((0, 0), (1, 1))
conditions = {"xmin": rbfx.Dirichlet(1.0), "xmax": rbfx.Dirichlet(0.0), "*": rbfx.Neumann(0.0)}
sensors = rbfx.grid_nodes(rbfx.Box((0.1, 0.1), (0.9, 0.9)), 6).points


def log_conductivity(inclusion: jax.Array, x: jax.Array) -> jax.Array:
    """An inclusion is three numbers: its strength, and then its centre."""
    strength = inclusion[0]
    centre = inclusion[1:]
    return strength * jnp.exp(-jnp.sum((x - centre) ** 2) / 0.2**2)


def readings(inclusion: jax.Array, nodes: rbfx.Nodes) -> jax.Array:
    conduction = rbfx.Diffusion(lambda x: jnp.exp(log_conductivity(inclusion, x)))
    return rbfx.solve(conduction, 0.0, nodes, conditions)(sensors)


# The data come from finer nodes than the model has, so the fit cannot match them by construction.
truth = jnp.array([1.5, 0.62, 0.35])
noise = np.random.default_rng(0).normal(0, 1e-3, len(sensors))
measured = readings(truth, rbfx.scatter_nodes(square, 0.025)) + noise

nodes = rbfx.scatter_nodes(square, 0.05)
optimiser = optax.adam(0.05, b1=0.7)


def misfit(inclusion: jax.Array) -> jax.Array:
    return jnp.sum((readings(inclusion, nodes) - measured) ** 2)


@jax.jit
def step(guess: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    update, state = optimiser.update(jax.grad(misfit)(guess), state)
    return guess + update, state


guess = jnp.array([0.5, 0.3, 0.6])
state = optimiser.init(guess)
guesses = [guess]
for _ in range(100):
    guess, state = step(guess, state)
    guesses.append(guess)

print(f"strength and centre {np.round(guess, 3)}, truth {truth}")
assert np.abs(guess - truth).max() < 0.03

conductivity = jnp.exp(jax.vmap(lambda x: log_conductivity(guess, x))(nodes.points))
centres = np.array(guesses)[:, 1:]
ax = rbfx.plot_field(nodes, conductivity)
ax.plot(sensors[:, 0], sensors[:, 1], "w+", label="sensors")
ax.plot(centres[:, 0], centres[:, 1], ".-", color="tomato", label="estimated centre")
ax.legend(loc="upper right", facecolor="silver")
plt.savefig("recover_conductivity.png", bbox_inches="tight")
