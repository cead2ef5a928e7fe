"""Names for the types that recur. An axis name means one thing in the whole package."""

from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Tree = TypeVar("Tree")
Values: TypeAlias = Array | np.ndarray
Same = TypeVar("Same", bound=Values)  # An array of the kind that was given.
Number: TypeAlias = float | int | np.number | Values  # One number, which may be traced.
Selection: TypeAlias = np.ndarray | slice
# Inside a function of one stencil:
Scalar: TypeAlias = Float[Array, ""]
Stencil: TypeAlias = Float[Array, "size dimension"]
# On the host:
Points: TypeAlias = Float[np.ndarray, "_ dimension"]
Vector: TypeAlias = Float[np.ndarray, " dimension"]
Mask: TypeAlias = Bool[np.ndarray, " _"]
Lengths: TypeAlias = Float[np.ndarray, " _"]
Rows: TypeAlias = Int[np.ndarray, " _"]
Indices: TypeAlias = Int[np.ndarray, "_ size"]
