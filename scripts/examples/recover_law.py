"""Find how a conductivity depends on temperature, from 16 noisy readings, by `jax.grad`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import rbfx

jax.config.update("jax_enable_x64", True)

square, sensors = rbfx.Box((0, 0), (1, 1)), rbfx.grid_nodes(rbfx.Box((0.1, 0.1), (0.9, 0.9)), 4)
walls = {"xmin": rbfx.Dirichlet(0.0), "ymax": rbfx.Flux(0.5), "*": rbfx.Flux(0.0)}
nodes, finer = rbfx.scatter_nodes(square, 0.1), rbfx.scatter_nodes(square, 0.04)


def readings(law: jax.Array, nodes: rbfx.Nodes) -> jax.Array:
    heat = rbfx.Equation(flux=lambda x, u, grad: jnp.exp(jnp.polyval(law, u)) * grad)
    return rbfx.solve(heat, -2.0, nodes, walls)(sensors.points)


truth = jnp.array([-1.0, 1.5, -0.2])  # log k is a parabola in u
measured = readings(truth, finer) + np.random.default_rng(0).normal(0, 1e-3, 16)
misfit = jax.value_and_grad(lambda law: jnp.sum((readings(law, nodes) - measured) ** 2))
found = minimize(jax.jit(misfit), np.zeros(3), jac=True, method="SLSQP", tol=1e-10).x

u = np.linspace(0, measured.max(), 50)
true, fitted = (np.exp(np.polyval(law, u)) for law in (truth, found))
print(f"law {found.round(3)}, truth {truth}")
assert np.allclose(fitted, true, rtol=0.03)

_, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
ax.plot(u, true, "-", u, fitted, "--")
ax.set(xlabel="temperature", ylabel="conductivity")
ax.legend(["true", "recovered"])
plt.savefig("recover_law.png")
