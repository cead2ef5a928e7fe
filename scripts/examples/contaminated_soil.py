"""Zinc in a flood plain: how much is there, and where is the soil above its limit?"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)


def distance_to_river(x: np.ndarray) -> np.ndarray:
    return np.abs(x[..., 1] - 150 - 60 * np.sin(x[..., 0] / 90))


def zinc(x: np.ndarray) -> np.ndarray:
    """In mg/kg. A survey would not know this function."""
    patches = np.sin(x[..., 0] / 37 + np.cos(x[..., 1] / 29)) * np.cos(x[..., 1] / 47)
    return 900 * np.exp(0.7 * patches - distance_to_river(x) / 70)


rng = np.random.default_rng(0)
cores = rng.uniform(0, 400, (150, 2))
readings = zinc(cores) * rng.lognormal(-0.02, 0.2, len(cores))
fit = rbfx.interpolate(cores, readings, smoothing="auto", drift=distance_to_river(cores))
print(fit.summary())

ticks = np.arange(2.5, 400, 5)
grid = np.stack(np.meshgrid(ticks, ticks), axis=-1)
river = distance_to_river(grid)
mean, error = fit.average(grid, drift=river)
print(f"mean {mean:.0f} ± {error:.0f} mg/kg; truly {zinc(grid).mean():.0f}")
assert abs(mean - zinc(grid).mean()) < 3 * error

# A smooth map has too few high values, so a volume above a limit comes from simulations.
fields = fit.sample(grid, 64, key=jax.random.key(0), drift=river)
cell = 5 * 5 * 0.3  # m³ of topsoil
low, high = np.quantile(cell * (fields > 500).sum(axis=(1, 2)), [0.025, 0.975])
right = cell * (zinc(grid) > 500).sum()
print(f"{low:.0f} to {high:.0f} m³ are above 500 mg/kg; truly {right:.0f}")
assert low < right < high

maps = {
    "zinc (mg/kg)": fit(grid, drift=river),
    "one simulation": fields[0],
    "probability of over 500 mg/kg": fit.probability_above(grid, 500.0, drift=river),
}
figure, panels = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for panel, (title, values) in zip(panels, maps.items(), strict=True):
    figure.colorbar(panel.pcolormesh(ticks, ticks, values))
    panel.plot(*cores.T, ".", color="white", markersize=2)
    panel.set(title=title, aspect="equal")
figure.savefig("contaminated_soil.png", dpi=80)
