"""Two species that react and diffuse grow spots out of noise: Schnakenberg's model."""

import jax
import jax.numpy as jnp
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

a, b, diffusivities = 0.1, 0.9, jnp.array([[1.0], [20.0]])


def reactions(x: jax.Array, u: jax.Array, grad: jax.Array) -> jax.Array:
    made = u[0] ** 2 * u[1]
    return jnp.array([a - u[0] + made, b - made])


species = rbfx.Equation(lambda x, u, grad: diffusivities * grad, reactions, shape=2)
nodes = rbfx.scatter_nodes(rbfx.Box((0, 0), (30, 30), periodic=True), 1.3)
even = np.array([a + b, b / (a + b) ** 2])
start = even + np.random.default_rng(0).normal(0, 0.05, (len(nodes.points), 2))
pattern = rbfx.evolve(species, start, nodes, {}, t1=80.0, steps=80, ts=[80.0])[0]

# At rest the first species decays as fast as both are fed, so its mean is a + b.
mean = pattern.integrate()[0] / 30**2
print(f"mean {mean:.4f}, peak {pattern.values[:, 0].max():.2f}")
assert abs(mean - (a + b)) < 0.01 and pattern.values[:, 0].max() > 2

pattern.plot("turing_pattern.png", component=0)
