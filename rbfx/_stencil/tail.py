"""# BRIDGE: _stencil.tail -> _stencil.blend; Tuning -> BlendParameters"""

from .blend import BlendParameters as Tuning
from .blend import system_for

__all__ = ["Tuning", "system_for"]
