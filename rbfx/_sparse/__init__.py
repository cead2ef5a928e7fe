"""Sparse operators and their solvers."""

from .operator import AbstractSparseOperator, SparseOperator

__all__ = ["AbstractSparseOperator", "SparseOperator"]
