"""Kernels, polynomials, operators, equations and the basis."""
