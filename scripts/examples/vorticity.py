"""The vorticity of an incompressible flow, from noisy velocities at scattered particles."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)

centres = np.array([[0.3, 0.35], [0.7, 0.65]])
strengths = np.array([8.0, -8.0])


def flow(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The velocity and the vorticity of two eddies in a stream."""
    offsets = x[..., None, :] - centres
    squares = np.sum(offsets**2, axis=-1) / 0.2**2
    swirl = strengths * np.exp(-squares)
    velocity = np.sum(swirl[..., None] * offsets[..., ::-1] * [-1, 1], axis=-2) + [0.3, 0.0]
    return velocity, np.sum(2 * swirl * (1 - squares), axis=-1)


rng = np.random.default_rng(0)
particles = rng.random((300, 2))
measured = flow(particles)[0] + 0.08 * rng.normal(size=particles.shape)
ticks = np.linspace(0.05, 0.95, 60)
grid = np.stack(np.meshgrid(ticks, ticks), axis=-1)

maps = {"true": flow(grid)[1]}
errors = {}
for title, is_free in ("each component alone", False), ("with no divergence", True):
    fit = rbfx.interpolate(particles, measured, smoothing="auto", divergence_free=is_free)
    along_x, along_y = (fit.apply(rbfx.Derivative(axis), grid) for axis in (0, 1))
    maps[title] = along_x[..., 1] - along_y[..., 0]
    errors[is_free] = np.std(fit(grid) - flow(grid)[0])
    vorticity_error = np.std(maps[title] - maps["true"])
    divergence = np.abs(along_x[..., 0] + along_y[..., 1]).max()
    print(f"{title}: velocity off by {errors[is_free]:.3f}, vorticity by {vorticity_error:.2f}")
    print(f"  divergence up to {divergence:.1e}")
assert errors[True] < errors[False] and divergence < 1e-10

figure, panels = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for panel, (title, values) in zip(panels, maps.items(), strict=True):
    colours = panel.pcolormesh(ticks, ticks, values, cmap="RdBu_r", vmin=-16, vmax=16)
    panel.set(title=title, aspect="equal")
panels[0].quiver(*particles.T, *measured.T)
figure.colorbar(colours, ax=panels, label="vorticity")
figure.savefig("vorticity.png", dpi=80)
