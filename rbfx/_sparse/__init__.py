"""Sparse operators and their solvers."""
