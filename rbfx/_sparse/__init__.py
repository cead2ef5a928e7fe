"""Sparse operators and their solvers."""

from .operator import AbstractSparseOperator, SparseOperator
from .solver import SparseSolver

__all__ = ["AbstractSparseOperator", "SparseOperator", "SparseSolver"]
