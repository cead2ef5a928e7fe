"""The least value of Branin's function from few runs, each of which gives its gradient too."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)


def cost(x: jax.Array) -> jax.Array:
    """It stands for a long simulation with an adjoint."""
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * np.pi**2) + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10


run = jax.jit(jax.value_and_grad(cost))
ticks = np.linspace(-5, 10, 76), np.linspace(0, 15, 76)
candidates = np.stack(np.meshgrid(*ticks), axis=-1)
points = [np.array(x) for x in ([-5.0, 0], [10.0, 0], [-5.0, 15], [10.0, 15], [2.0, 8])]
results = [run(x) for x in points]
for _ in range(10):
    values, gradients = map(np.array, zip(*results, strict=True))
    fit = rbfx.interpolate(np.array(points), values, gradients=gradients)
    hopeful = fit.quantile(candidates, 0.05)  # low where the fit is low, or knows little
    points.append(candidates.reshape(-1, 2)[np.argmin(hopeful)])
    results.append(run(points[-1]))

best = min(value for value, _ in results)
print(f"the least of {len(points)} runs is {best:.3f}; the least of all is 0.398")
assert best < 0.45

figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
maps = {"the surrogate": fit(candidates), "its standard deviation": fit.std(candidates)}
for panel, (title, values) in zip(panels, maps.items(), strict=True):
    figure.colorbar(panel.contourf(*ticks, values, 20))
    panel.plot(*np.transpose(points), "o", color="white", markeredgecolor="black", clip_on=False)
    panel.set(title=title, aspect="equal")
figure.savefig("surrogate_loop.png", dpi=80)
