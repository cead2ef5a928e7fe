from .bdf2 import BDF2

__all__ = ["BDF2"]
