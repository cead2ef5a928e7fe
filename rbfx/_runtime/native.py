"""Loading the C++ library in csrc/, and calling its stencil solver.

The library holds solvers and searches, and no kernel or operator. It is optional: each part has a
slower counterpart in Python, for machines without a compiler.

- ffi.cc, lanes.h, tiles.h, pivoted.h: batches of stencil systems, for `_stencil/solvers.py`;
- kd_tree.cc: nearest neighbours, for `_stencil/trees.py`;
- cover.cc: the patches that hold each query, for `_interpolate/cover.py`;
- triple_product.cc: the weak form's matrix, for `_pde/galerkin/triple_product.py`;
- fronts.cc: substitution with multifrontal factors, for `_sparse/multifrontal.py`;
- passes.cc: the products and sweeps of a multigrid cycle, for `_sparse/passes.py`.

XLA calls the first from inside its programs. Python calls the others through ctypes.
"""

import ctypes
import functools
import importlib.util
import os
import warnings
from ctypes import c_bool, c_int64, c_void_p
from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

# A stencil with more nodes than this is solved alone, and faster by LAPACK.
MAX_NATIVE_SIZE = 128

_FFI_TARGET = "rbfx_solve_stencils"

_FLOAT64S = np.ctypeslib.ndpointer(np.float64, flags="C")
_INT32S = np.ctypeslib.ndpointer(np.int32, flags="C")
_INT64S = np.ctypeslib.ndpointer(np.int64, flags="C")


class _Signature(NamedTuple):
    """The C types of a function. The arguments are in order, under their names in the source."""

    result: type | None
    arguments: dict[str, type]


_SIGNATURES = {
    "RbfxMakeTree": _Signature(
        result=c_void_p,
        arguments={"points": _FLOAT64S, "length": c_int64, "dimension": c_int64},
    ),
    "RbfxFreeTree": _Signature(result=None, arguments={"tree": c_void_p}),
    "RbfxSearchTree": _Signature(
        result=c_bool,
        arguments={
            "tree": c_void_p,
            "queries": _FLOAT64S,
            "length": c_int64,
            "count": c_int64,
            "distances": _FLOAT64S,
            "indices": _INT32S,
        },
    ),
    "RbfxRunPasses": _Signature(
        result=c_bool,
        arguments={"structs": _INT64S, "count": c_int64, "threads": c_int64},
    ),
    "RbfxSolveFronts": _Signature(
        result=c_bool,
        arguments={
            "structs": _INT64S,
            "count": c_int64,
            "first_fronts": _INT64S,
            "branches": c_int64,
            "transposed": c_bool,
            "threads": c_int64,
            "x": _FLOAT64S,
            "length": c_int64,
        },
    ),
    "RbfxTripleProduct": _Signature(
        result=c_void_p,
        arguments={
            "matrices": _FLOAT64S,
            "connectivity": _INT32S,
            "count": c_int64,
            "shapes": c_int64,
            "components": c_int64,
            "structs": _INT64S,
            "points": c_int64,
            "dofs": c_int64,
            "starts": _INT64S,
        },
    ),
    "RbfxTakeProduct": _Signature(
        result=None, arguments={"handle": c_void_p, "columns": _INT32S, "blocks": _FLOAT64S}
    ),
    "RbfxFindLeaves": _Signature(
        result=c_int64,
        arguments={
            "lower": _FLOAT64S,
            "upper": _FLOAT64S,
            "axis": _INT32S,
            "child": _INT32S,
            "low": _FLOAT64S,
            "high": _FLOAT64S,
            "count": c_int64,
            "dimension": c_int64,
            "capacity": c_int64,
            "rows": _INT32S,
            "leaves": _INT32S,
        },
    ),
}


def _load(path: str) -> ctypes.CDLL:
    """The library, with its functions typed and its stencil solver registered with XLA."""
    library = ctypes.CDLL(path)
    for name, signature in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype = signature.result
        function.argtypes = list(signature.arguments.values())
    solver = jax.ffi.pycapsule(library.RbfxSolveStencils)
    jax.ffi.register_ffi_target(_FFI_TARGET, solver, platform="cpu")
    return library


@functools.cache
def _library() -> ctypes.CDLL | str:
    """The loaded library, or the reason why there is none."""
    spec = importlib.util.find_spec("rbfx._runtime._native")
    if spec is None or spec.origin is None:
        return "rbfx was installed without a C++ compiler; install one and reinstall rbfx"
    try:
        return _load(spec.origin)
    except (OSError, RuntimeError, AttributeError) as error:
        reason = f"it does not load ({error}); reinstall rbfx"
        message = f"rbfx takes its slower JAX solver. The native one was built, but {reason}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return reason


@functools.cache
def stencil_backend() -> Literal["native", "jax"]:
    """Which solver takes the stencil systems: the C++ one ("native") or pure JAX ("jax").

    The native solver is used where it was built and JAX runs on the CPU. To force either, set the
    environment variable `RBFX_BACKEND` before the first solve. If it was built and does not load,
    there is a warning.

    Raises:
        ValueError: If `RBFX_BACKEND` names neither, or names one that cannot be used.

    Examples:
        >>> rbfx.stencil_backend() in ("native", "jax")
        True
    """
    if native_library() is None:
        return "jax"
    if jax.default_backend() == "cpu":
        return "native"
    if os.environ.get("RBFX_BACKEND") == "native":
        raise ValueError(
            "RBFX_BACKEND asks for the native solver, but it runs on the CPU only. "
            "Set JAX_PLATFORMS=cpu."
        )
    return "jax"


@functools.cache
def native_library() -> ctypes.CDLL | None:
    """The library, if it is in use. Its searches and sparse solvers serve beside a GPU too."""
    wanted = os.environ.get("RBFX_BACKEND", "")
    if wanted not in ("", "native", "jax"):
        raise ValueError(f"RBFX_BACKEND is {wanted!r}. Set it to native or jax, or unset it.")
    if wanted == "jax":
        return None
    library = _library()
    if not isinstance(library, str):
        return library
    if wanted == "native":
        raise ValueError(f"RBFX_BACKEND asks for the native solver, but {library}.")
    return None


def solve_natively(
    blocks: list[Float[Array, "..."]], rhs: Float[Array, "equations sides"], lanes: int
) -> tuple[Float[Array, "equations sides"], Float[Array, ""]]:
    """The solution of one stencil's system, and its condition in the Frobenius norm.

    Under `vmap` the whole batch goes to the library in one call.

    Args:
        blocks: A, P and the corner of the matrix, laid out as in `Batch` of csrc/pivoted.h.
        lanes: The most systems to solve at once, in the lanes of a SIMD vector.
    """
    solution_shape = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
    condition_shape = jax.ShapeDtypeStruct((), rhs.dtype)
    call = jax.ffi.ffi_call(
        _FFI_TARGET, (solution_shape, condition_shape), vmap_method="broadcast_all"
    )
    solution, condition = call(*blocks, rhs, lanes=np.int64(lanes))
    return solution, condition
