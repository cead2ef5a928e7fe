"""The lowest modes of an L-shaped membrane, with finer nodes at its singular corner."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import rbfx

jax.config.update("jax_enable_x64", True)


def spacing(x: jax.Array) -> jax.Array:
    """It shrinks in proportion to the distance from the inner corner."""
    return jnp.minimum(0.05, 2e-4 + 0.12 * jnp.linalg.norm(x))


l_shape = rbfx.Polygon([(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)])
nodes = rbfx.scatter_nodes(l_shape, spacing)
membrane = rbfx.spectrum(rbfx.Laplacian(), nodes, rbfx.Dirichlet(0.0), count=4)

# The third mode is sin(πx) sin(πy); the others are known from high-precision computations.
reference = [9.639724, 15.197252, 2 * np.pi**2, 29.521481]
eigenvalues = -membrane.eigenvalues.real  # −Δu = λu
error = np.abs(eigenvalues / reference - 1).max()
print(f"eigenvalues {eigenvalues.round(4)}, largest relative error {error:.1e}")
assert error < 1e-3

_, axes = plt.subplots(2, 2, figsize=(7, 5.6), layout="compressed")
for index, ax in enumerate(axes.flat):
    membrane.mode(index).plot(ax=ax)
    ax.set_title(f"λ = {eigenvalues[index]:.3f}")
plt.savefig("membrane_modes.png")
