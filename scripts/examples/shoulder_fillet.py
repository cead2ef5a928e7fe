"""A stepped bar in tension. Its fillet is stretched, at equal area, to lower the peak stress."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import rbfx

jax.config.update("jax_enable_x64", True)
steel = rbfx.elasticity(210e3, 0.3)
loads = {"wall": rbfx.Dirichlet(0.0), "axis": rbfx.Symmetry(), "end": rbfx.Flux((1.0, 0.0))}
angles = jnp.linspace(0, jnp.pi / 2, 25)


def half_bar(log_stretch: jax.Array | float) -> rbfx.Polygon:
    semi_axes = 0.2 * jnp.exp(log_stretch * jnp.array([1, -1]))
    arc = jnp.array([1, 0.5]) + semi_axes * (1 - jnp.stack([jnp.sin(angles), jnp.cos(angles)], 1))
    corners = jnp.vstack([jnp.array([(1, 1), (0, 1), (0, 0), (2.5, 0), (2.5, 0.5)]), arc])
    names = ["free", "wall", "axis", "end", "free", *["fillet"] * 24, "free"]
    return rbfx.Polygon(corners, names=names)


def von_mises(x: jax.Array, u: jax.Array, grad: jax.Array) -> jax.Array:
    return rbfx.von_mises(steel.flux(x, u, grad))


def solved(nodes: rbfx.Nodes) -> rbfx.Solution:
    return rbfx.solve(steel, 0.0, nodes, {**loads, "*": rbfx.Flux(0.0)})


def smooth_peak(log_stretch: jax.Array) -> jax.Array:
    u = solved(first.moved(half_bar(log_stretch)))
    return u.integrate(lambda *at: von_mises(*at) ** 20, over="fillet") ** (1 / 20)


first = rbfx.scatter_nodes(half_bar(0.0), 0.08)
gradient = jax.jit(jax.grad(smooth_peak))
optimiser = optax.adam(0.05)
design = jnp.zeros(())
state = optimiser.init(design)
for _ in range(12):
    update, state = optimiser.update(gradient(design), state)
    design += update

peaks = []
_, axes = plt.subplots(1, 2, figsize=(9, 2.2), layout="compressed")
for nodes, ax in zip([first, rbfx.scatter_nodes(half_bar(design), 0.08)], axes, strict=True):
    stress = solved(nodes).evaluate(von_mises, nodes.points)
    peaks.append(stress[nodes.boundaries["fillet"].indices].max())
    rbfx.plot_field(nodes, stress, ax=ax)
    ax.set_title(f"peak stress {peaks[-1]:.2f}")
print(f"stretched by {jnp.exp(design):.2f}, the peak falls from {peaks[0]:.2f} to {peaks[1]:.2f}")
assert peaks[1] < 0.85 * peaks[0]
plt.savefig("shoulder_fillet.png")
