"""What makes collocation unsafe on a cloud of nodes, found without a mesh."""

# BRIDGE: diagnosis.open_rim -> undeclared.undeclared_boundary
# BRIDGE: diagnosis.inner_corners -> reentrant.inner_corners
from .reentrant import inner_corners
from .undeclared import undeclared_boundary as open_rim

__all__ = ["inner_corners", "open_rim"]
