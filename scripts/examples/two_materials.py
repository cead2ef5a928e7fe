"""A chip on a copper spreader, let into a plastic case that air cools. A quarter is modelled."""

import jax

import rbfx

jax.config.update("jax_enable_x64", True)

mm = 1e-3
# A box's faces are named in the order xmin, xmax, ymin, ymax, zmin, zmax.
sides = ["cut", "air", "cut", "air"]
copper = rbfx.Box((0, 0, 4 * mm), (6 * mm, 6 * mm, 8 * mm), name=[*sides, "air", "chip"])
case = rbfx.Box((0, 0, 0), (12 * mm, 12 * mm, 8 * mm), name=[*sides, "sink", "air"])
nodes = rbfx.scatter_nodes(rbfx.Regions({"copper": copper, "plastic": case}), 1 * mm)
conditions = {
    "chip": rbfx.Flux(5000.0),  # W/m²
    "air": rbfx.Flux(lambda x, normal, u: 25.0 * (20.0 - u)),  # convection to air at 20 °C
    "sink": rbfx.Dirichlet(20.0),
    "cut": rbfx.Flux(0.0),  # the planes of symmetry
}
conduction = rbfx.Diffusion({"copper": 390.0, "plastic": 0.3})  # W/(m K)
temperature = rbfx.solve(conduction, 0.0, nodes, conditions)

heat = {name: float(temperature.flux(name)) for name in conditions}
copper_volume = 6 * 6 * 4 * mm**3
mean = temperature.integrate(over="copper") / copper_volume
print(f"copper at {mean:.2f} °C, error about {temperature.error_estimate():.2f} °C")
print({name: f"{watts:.4f} W" for name, watts in heat.items()})
assert abs(heat["chip"] - 5000 * (6 * mm) ** 2) < 1e-9
assert abs(sum(heat.values())) < 1e-7  # What goes in comes out.

temperature.plot("two_materials.png")
