"""Stencils, queries and sparse solves spread over JAX's devices and processes."""

from .devices import gather
from .matrix import ShardedOperator
from .pde import solve_sharded
from .rowwise import discretize_sharded, evaluate_sharded

__all__ = ["ShardedOperator", "discretize_sharded", "evaluate_sharded", "gather", "solve_sharded"]
