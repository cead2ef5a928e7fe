"""NAFEMS T3: a steel slab, cold on one side, with a varying temperature on the other."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import rbfx

jax.config.update("jax_enable_x64", True)

diffusivity = 35 / (7200 * 440.5)  # conductivity / (density · specific heat), in m²/s
nodes = rbfx.grid_nodes(rbfx.Box(0, 0.1), 101)
conditions = {
    "xmin": rbfx.Dirichlet(0.0),
    "xmax": rbfx.Dirichlet(lambda t, x: 100 * jnp.sin(jnp.pi * t / 40)),
}
heat = diffusivity * rbfx.Laplacian()
temperature = rbfx.evolve(heat, 0.0, nodes, conditions, t1=32, steps=640, ts=[8, 16, 24, 32])

value = float(temperature[-1](0.08))
reference = 36.603116
print(f"at 32 s and 0.08 m: {value:.4f} °C, reference {reference:.4f} °C")
assert abs(value / reference - 1) < 1e-4

_, ax = plt.subplots(figsize=(6, 3.5))
for profile in temperature:
    profile.plot(ax=ax)
ax.legend([f"{t:.0f} s" for t in temperature.ts.tolist()])
ax.set(xlabel="x (m)", ylabel="temperature (°C)")
plt.savefig("transient_heat.png", bbox_inches="tight")
