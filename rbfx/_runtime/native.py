"""Loading the C++ library in csrc/, and calling its stencil solver."""

import ctypes
import functools
import importlib.util
import os
import warnings
from ctypes import c_bool, c_int64, c_void_p
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array

# A stencil with more nodes than this is solved alone, and faster by LAPACK.
LARGE = 128

_TARGET = "rbfx_solve_stencils"

_REALS, _INDICES, _TABLE = (
    np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.float64, np.int32, np.int64)
)
# The result and the arguments of each function that Python calls.
_SIGNATURES = {
    "RbfxMakeTree": (c_void_p, _REALS, c_int64, c_int64),
    "RbfxFreeTree": (None, c_void_p),
    "RbfxSearchTree": (c_bool, c_void_p, _REALS, c_int64, c_int64, _REALS, _INDICES),
    "RbfxRunPasses": (c_bool, _TABLE, c_int64, c_int64),
    "RbfxSolveFronts": (c_bool, _TABLE, c_int64, _TABLE, c_int64, c_bool, c_int64, _REALS, c_int64),
    "RbfxFindLeaves": (
        c_int64,
        *(_REALS, _REALS, _INDICES, _INDICES),
        *(_REALS, _REALS, c_int64, c_int64),
        *(c_int64, _INDICES, _INDICES),
    ),
}


@functools.cache
def _library() -> ctypes.CDLL | str:
    """The registered library, or the reason why there is none."""
    spec = importlib.util.find_spec("rbfx._runtime._native")
    if spec is None or spec.origin is None:
        return "rbfx was installed without a C++ compiler; install one and reinstall rbfx"
    if jax.default_backend() != "cpu":
        return "it runs on the CPU only; set JAX_PLATFORMS=cpu"
    try:
        library = ctypes.CDLL(spec.origin)
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
        solver = jax.ffi.pycapsule(library.RbfxSolveStencils)
        jax.ffi.register_ffi_target(_TARGET, solver, platform="cpu")
    except (OSError, RuntimeError, AttributeError) as error:
        reason = f"it does not load ({error}); reinstall rbfx"
        message = f"rbfx takes its slower JAX solver. The native one was built, but {reason}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return reason
    return library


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
    wanted = os.environ.get("RBFX_BACKEND", "")
    if wanted not in ("", "native", "jax"):
        raise ValueError(f"RBFX_BACKEND is {wanted!r}. Set it to native or jax, or unset it.")
    if wanted == "jax":
        return "jax"
    library = _library()
    if isinstance(library, str) and wanted == "native":
        raise ValueError(f"RBFX_BACKEND asks for the native solver, but {library}.")
    return "jax" if isinstance(library, str) else "native"


def native_library() -> ctypes.CDLL | None:
    """The library, if it is in use."""
    library = _library() if stencil_backend() == "native" else None
    return None if isinstance(library, str) else library


def solve_natively(blocks: list[Array], rhs: Array, lanes: int) -> tuple[Array, Array]:
    """The solution and condition for one matrix's A, P and corner. `vmap` makes a single call."""
    results = (jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), jax.ShapeDtypeStruct((), rhs.dtype))
    call = jax.ffi.ffi_call(_TARGET, results, vmap_method="broadcast_all")
    solution, condition = call(*blocks, rhs, lanes=np.int64(lanes))
    return solution, condition
