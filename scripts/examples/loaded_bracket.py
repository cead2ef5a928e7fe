"""A steel bracket, 10 mm thick, is bolted to a wall and carries 5 kN on its end. In N and mm."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

thickness = 10
end_height = 30
load = 5000 / thickness  # N for each mm of thickness
traction = -load / end_height

corners = [(0, 0), (120, 50), (120, 80), (0, 80)]
outline = rbfx.Polygon(corners, names=["free", "end", "free", "wall"])
bracket = outline - rbfx.Ball((40, 50), 14, name="free")
nodes = rbfx.scatter_nodes(bracket, spacing=2.5)
steel = rbfx.elasticity(210e3, 0.3)  # Young's modulus and Poisson's ratio
conditions = {
    "wall": rbfx.Dirichlet(0.0),
    "end": rbfx.Flux((0.0, traction)),
    "free": rbfx.Flux(0.0),
}
displacement = rbfx.solve(steel, 0.0, nodes, conditions)


def energy_density(x: jax.Array, u: jax.Array, grad: jax.Array) -> jax.Array:
    stress = steel.flux(x, u, grad)
    return (stress * grad).sum() / 2


def von_mises(x: jax.Array, u: jax.Array, grad: jax.Array) -> jax.Array:
    stress = steel.flux(x, u, grad)
    return jnp.sqrt(1.5 * (stress**2).sum() - 0.5 * jnp.trace(stress) ** 2)


work = traction * displacement.integrate(over="end")[1]
reaction = thickness * displacement.flux("wall")[1]
print(f"the end sinks by {work / load:.4f} mm; the wall holds {reaction:.0f} N")
# By Clapeyron's theorem, the load's work is twice the stored energy.
assert abs(work / displacement.integrate(energy_density) - 2) < 1e-6

_, axes = plt.subplots(1, 2, figsize=(9, 2.9), layout="compressed")
displacement.plot(ax=axes[0])
axes[0].set_title("displacement (mm)")
stress = displacement.evaluate(von_mises, nodes.points)
rbfx.plot_field(nodes, np.minimum(stress, 100), ax=axes[1])  # The corners are singular.
axes[1].set_title("von Mises stress (MPa)")
plt.savefig("loaded_bracket.png")
