"""Neighbours, and the one place that builds and solves stencil systems."""
