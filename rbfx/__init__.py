"""Radial basis functions in JAX, with no shape parameter to tune."""

import importlib
import importlib.util
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "read_mesh": "_io.mesh",
    "write_vtk": "_io.mesh",
    "plot_field": "_io.plot",
    "save": "_io.models",
    "load": "_io.models",
}
_LAYERS = "_kernels _operators _stencil _shape _basis _geometry _sparse _discretize"


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"rbfx.{_HOMES[name]}"), name)
    if not name.startswith("_"):
        for layer in [*_LAYERS.split(), "_interpolate", "_pde"]:
            if importlib.util.find_spec(f"rbfx.{layer}"):
                module = importlib.import_module(f"rbfx.{layer}")
                if name in getattr(module, "__all__", ()):
                    return getattr(module, name)
    raise AttributeError(f"module 'rbfx' has no attribute {name!r}")
