"""Two species that react and diffuse grow spots out of noise: Schnakenberg's model."""

import jax
import jax.numpy as jnp
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

a = 0.1  # The rates at which the two species are fed.
b = 0.9
diffusivities = jnp.array([[1.0], [20.0]])
side = 30


def diffusion(x: jax.Array, u: jax.Array, grad: jax.Array) -> jax.Array:
    return diffusivities * grad


def reactions(x: jax.Array, u: jax.Array, grad: jax.Array) -> jax.Array:
    conversion = u[0] ** 2 * u[1]
    return jnp.array([a - u[0] + conversion, b - conversion])


species = rbfx.Equation(diffusion, reactions, shape=2)
nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (side, side), periodic=True), spacing=1.3)
equilibrium = np.array([a + b, b / (a + b) ** 2])
noise = np.random.default_rng(0).normal(0, 0.05, (len(nodes.points), 2))
evolution = rbfx.evolve(species, equilibrium + noise, nodes, {}, t1=80.0, steps=80, ts=[80.0])
pattern = evolution[0]

# At rest the first species decays as fast as both are fed, so its mean is a + b.
mean = pattern.integrate()[0] / side**2
peak = pattern.values[:, 0].max()
print(f"mean {mean:.4f}, peak {peak:.2f}")
assert abs(mean - (a + b)) < 0.01
assert peak > 2

pattern.plot("turing_pattern.png", component=0)
