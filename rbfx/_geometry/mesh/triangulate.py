# BRIDGE: mesh.triangulate.triangulate -> mesh.display.display_cells
from .display import display_cells as triangulate

__all__ = ["triangulate"]
