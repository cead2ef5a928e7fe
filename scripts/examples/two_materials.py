"""A chip on a copper spreader, let into a plastic case that air cools. A quarter is modelled."""

import jax

import rbfx

jax.config.update("jax_enable_x64", True)

mm = 1e-3
copper = rbfx.Box(
    (0, 0, 4 * mm), (6 * mm, 6 * mm, 8 * mm), name=["cut", "air"] * 2 + ["air", "chip"]
)
case = rbfx.Box((0, 0, 0), (12 * mm, 12 * mm, 8 * mm), name=["cut", "air"] * 2 + ["sink", "air"])
nodes = rbfx.scatter_nodes(rbfx.Regions({"copper": copper, "plastic": case}), 1 * mm)
conditions = {
    "chip": rbfx.Flux(5000.0),  # W/m²
    "air": rbfx.Flux(lambda x, normal, u: 25.0 * (20.0 - u)),
    "sink": rbfx.Dirichlet(20.0),
    "cut": rbfx.Flux(0.0),  # the planes of symmetry
}
temperature = rbfx.solve(rbfx.Diffusion({"copper": 390.0, "plastic": 0.3}), 0.0, nodes, conditions)

heat = {name: float(temperature.flux(name)) for name in conditions}
mean = temperature.integrate(over="copper") / (6 * 6 * 4 * mm**3)
print(f"copper at {mean:.2f} °C, error about {temperature.error_estimate():.2f} °C")
print({name: f"{watts:.4f} W" for name, watts in heat.items()})
assert abs(heat["chip"] - 5000 * (6 * mm) ** 2) < 1e-9 and abs(sum(heat.values())) < 1e-7

temperature.plot("two_materials.png")
