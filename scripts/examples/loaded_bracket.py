"""A steel bracket, 10 mm thick, is bolted to a wall and carries 5 kN on its end. In N and mm."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

corners = [(0, 0), (120, 50), (120, 80), (0, 80)]
outline = rbfx.Polygon(corners, names=["free", "end", "free", "wall"])
nodes = rbfx.scatter_nodes(outline - rbfx.Ball((40, 50), 14, name="free"), 2.5)
steel, load = rbfx.elasticity(210e3, 0.3), 5000 / 10
held = {"wall": rbfx.Dirichlet(0.0), "end": rbfx.Flux((0.0, -load / 30)), "free": rbfx.Flux(0.0)}
shift = rbfx.solve(steel, 0.0, nodes, held)


def von_mises(x: jax.Array, u: jax.Array, grad: jax.Array) -> jax.Array:
    stress = steel.flux(x, u, grad)
    return jnp.sqrt(1.5 * (stress**2).sum() - 0.5 * jnp.trace(stress) ** 2)


# By Clapeyron's theorem, the load's work is twice the stored energy.
work = -load / 30 * shift.integrate(over="end")[1]
energy = shift.integrate(lambda x, u, grad: (steel.flux(x, u, grad) * grad).sum() / 2)
print(f"the end sinks by {work / load:.4f} mm; the wall holds {10 * shift.flux('wall')[1]:.0f} N")
assert abs(work / energy - 2) < 1e-6

_, axes = plt.subplots(1, 2, figsize=(9, 2.9), layout="compressed")
shift.plot(ax=axes[0]).set_title("displacement (mm)")
stress = np.minimum(shift.evaluate(von_mises, nodes.points), 100)  # The corners are singular.
rbfx.plot_field(nodes, stress, ax=axes[1]).set_title("von Mises stress (MPa)")
plt.savefig("loaded_bracket.png")
