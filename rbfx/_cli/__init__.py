"""The `rbfx` command. JAX is imported only once there is something to compute."""

from .app import main as main
