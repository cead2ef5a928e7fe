"""Find how a conductivity depends on temperature, from 16 noisy readings, by `jax.grad`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import rbfx

jax.config.update("jax_enable_x64", True)

square = rbfx.Box((0, 0), (1, 1))
conditions = {"xmin": rbfx.Dirichlet(0.0), "ymax": rbfx.Flux(0.5), "*": rbfx.Flux(0.0)}
sensors = rbfx.grid_nodes(rbfx.Box((0.1, 0.1), (0.9, 0.9)), 4).points


def conductivity(coefficients: jax.Array, u: jax.Array) -> jax.Array:
    """Its logarithm is a parabola in the temperature."""
    return jnp.exp(jnp.polyval(coefficients, u))


def readings(coefficients: jax.Array, nodes: rbfx.Nodes) -> jax.Array:
    heat = rbfx.Equation(flux=lambda x, u, grad: conductivity(coefficients, u) * grad)
    return rbfx.solve(heat, -2.0, nodes, conditions)(sensors)


# The data come from finer nodes than the model has, so the fit cannot match them by construction.
truth = jnp.array([-1.0, 1.5, -0.2])
noise = np.random.default_rng(0).normal(0, 1e-3, len(sensors))
measured = readings(truth, rbfx.scatter_nodes(square, 0.04)) + noise

nodes = rbfx.scatter_nodes(square, 0.1)


def misfit(coefficients: jax.Array) -> jax.Array:
    return jnp.sum((readings(coefficients, nodes) - measured) ** 2)


misfit_and_gradient = jax.jit(jax.value_and_grad(misfit))
found = minimize(misfit_and_gradient, np.zeros(3), jac=True, method="SLSQP", tol=1e-10).x

temperatures = np.linspace(0, measured.max(), 50)
true = conductivity(truth, temperatures)
recovered = conductivity(found, temperatures)
print(f"law {found.round(3)}, truth {truth}")
assert np.allclose(recovered, true, rtol=0.03)

_, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
ax.plot(temperatures, true, "-", label="true")
ax.plot(temperatures, recovered, "--", label="recovered")
ax.set(xlabel="temperature", ylabel="conductivity")
ax.legend()
plt.savefig("recover_law.png")
