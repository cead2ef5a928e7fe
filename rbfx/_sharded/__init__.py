"""Stencils, queries and sparse solves spread over JAX's devices and processes."""

from .api import discretize_sharded, evaluate_sharded
from .operator import ShardedOperator
from .rows import gather
from .steady import solve_sharded

__all__ = ["ShardedOperator", "discretize_sharded", "evaluate_sharded", "gather", "solve_sharded"]
