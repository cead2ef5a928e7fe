"""Steady states, time stepping and eigenvalues."""
