"""Radial basis functions in JAX, with no shape parameter to tune.

`__init__.pyi` lists the public names. Each is imported on first use.
"""

import lazy_loader as _lazy_loader

from ._runtime.forks import watch_for_forks as _watch_for_forks

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_watch_for_forks()
