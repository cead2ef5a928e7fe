"""Stencils, queries and sparse solves spread over JAX's devices and processes."""
