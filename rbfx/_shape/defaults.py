"""The default degree and stencil size, which bases and training share."""

import math

from .._polynomials import monomial_count

# (degree, size) for operators, by dimension.
_OPERATORS = {1: (4, 9), 2: (4, 30), 3: (3, 44)}


def size_for(degree: int, dimension: int) -> int:
    """Twice as many nodes as monomials, which keeps one-sided stencils stable."""
    return max(2 * monomial_count(degree, dimension), {1: 5, 2: 9}.get(dimension, 4 * dimension))


def degree_for(size: int, dimension: int, highest: int) -> int:
    """The highest degree that leaves nodes to spare. In 1-D any distinct nodes are unisolvent."""
    spare = 1.0 if dimension == 1 else 1.4
    counts = (math.floor(spare * monomial_count(k, dimension)) for k in range(highest + 1))
    return max(k for k, count in enumerate(counts) if count <= size)


def operator_defaults(
    dimension: int, degree: int | None = None, size: int | None = None
) -> tuple[int, int]:
    """The degree and size for operators, given those that are fixed already."""
    usual_degree, usual_size = _OPERATORS.get(dimension, (2, size_for(2, dimension)))
    if size is None:
        size = usual_size if degree in (None, usual_degree) else size_for(degree or 0, dimension)
    return degree_for(size, dimension, usual_degree) if degree is None else degree, size
