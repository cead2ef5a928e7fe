"""Neighbours, and the one place that builds and solves stencil systems."""

from .native import stencil_backend

__all__ = ["stencil_backend"]
