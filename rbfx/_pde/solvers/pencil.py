"""The eigenpairs of A u = λ M u, in SciPy: all from dense matrices, or a few by iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Float, Inexact, Int
from scipy.sparse import csc_array, diags_array

from ..._sparse.fields import column_scales
from ..._sparse.solver import Inverse
from ..._sparse.superlu import SuperLU
from ..equations import AbstractEquations

# The shift is moved by this fraction of the lowest eigenvalue, so that it is none itself.
_OFFSET = 1e-6


class Pencil(NamedTuple):
    """A and M, as SciPy's sparse arrays.

    Attributes:
        entries, components: Which entries of u its unknowns are, and how many a dof has.
        equations: Those that it comes from, if their own solver is to serve.
    """

    stiffness: Any
    mass: Any
    entries: Int[np.ndarray, " unknowns"]
    components: int
    equations: AbstractEquations | None


class Eigenpairs(NamedTuple):
    values: Inexact[np.ndarray, " pairs"]
    vectors: Inexact[np.ndarray, "unknowns pairs"]


def make_pencil(equations: AbstractEquations, is_complex: bool) -> Pencil:
    """The real form of a complex matrix P + iQ is [[P, −Q], [Q, P]]."""
    stiffness: Any = equations.matrix().to_scipy()
    mass: Any = equations.matrix(stiffness=0.0, mass=1.0).to_scipy()
    unknowns = np.asarray(equations.unknowns)
    if not is_complex:
        return Pencil(stiffness, mass, unknowns, equations.components, equations)
    components = equations.components // 2
    dof, component = np.divmod(unknowns, equations.components)
    real = component < components
    joined = stiffness[real][:, real] + 1j * stiffness[~real][:, real]
    twin = stiffness[~real][:, ~real] - 1j * stiffness[real][:, ~real]
    if abs(joined - twin).max() > 1e-9 * abs(joined).max():
        raise ValueError(
            "`spectrum` needs an operator that is linear over the complex numbers, with no real "
            "part or conjugate of u. Write those as two real fields."
        )
    entries = (dof * components + component)[real]
    return Pencil(joined, mass[real][:, real], entries, components, equations=None)


def _projected(matrix: Any, transfer: np.ndarray) -> np.ndarray:
    """VᴴAV for the basis V = [I; T]."""
    kept = transfer.shape[1]
    product = matrix[:, :kept] + matrix[:, kept:] @ transfer
    return product[:kept] + transfer.conj().T @ product[kept:]


def _transfer(pencil: Pencil, kept: int) -> np.ndarray:
    """The T with which the unknowns after the first `kept` follow those, as u₂ = T u₁.

    Their rows say that A₂₂u₂ = λ(Mu)₂ − A₂₁u₁. Ghosts have no mass, so T = −A₂₂⁻¹A₂₁ is exact. For
    enrichment dofs that is Guyan's reduction, whose own λu₁ then gives the term with the mass
    (O'Callahan's improved reduced system). That squares the relative error of the low eigenvalues.
    """
    stiffness = pencil.stiffness
    mass = pencil.mass
    if kept == stiffness.shape[0]:
        return np.zeros((0, kept))
    factors = SuperLU(stiffness[kept:, kept:].tocsc())
    static = -factors.solve(stiffness[kept:, :kept].toarray())
    if not mass[kept:].count_nonzero():
        return static
    rates = np.linalg.solve(_projected(mass, static), _projected(stiffness, static))
    inertia = mass[kept:, :kept] + mass[kept:, kept:] @ static
    return static + factors.solve(inertia @ rates)


def dense_eigenpairs(pencil: Pencil, kept: int) -> Eigenpairs:
    """Every eigenpair of the first unknowns, after condensation of the others."""
    transfer = _transfer(pencil, kept)
    stiffness = _projected(pencil.stiffness, transfer)
    mass = _projected(pencil.mass, transfer)

    roots = np.sqrt(np.abs(stiffness.diagonal()))
    is_hermitian = (np.abs(stiffness - stiffness.conj().T) <= 1e-12 * np.outer(roots, roots)).all()
    linalg: Any = scipy.linalg
    if is_hermitian:
        values, vectors = linalg.eigh(stiffness, mass)
    else:
        values, vectors = linalg.eig(np.linalg.solve(mass, stiffness))
    return Eigenpairs(values, np.concatenate([vectors, transfer @ vectors]))


def _unit_scales(pencil: Pencil, shifted: Any) -> Float[np.ndarray, " unknowns"]:
    """For each unknown, a size in its field's units. Arnoldi's norm would ignore a small field."""
    fields = pencil.entries % pencil.components
    if pencil.components == 1:
        return np.ones(len(fields))
    indicators = np.eye(pencil.components)[fields]
    return column_scales(indicators.T @ (abs(shifted) @ indicators))[fields]


def _solver(pencil: Pencil, shift: complex, shifted: Any, scales: np.ndarray) -> Callable[..., Any]:
    """b ↦ (A − σM)⁻¹b. A slender part has a high condition, and eigenvalues all the same."""
    if pencil.equations is not None and shift.imag == 0:
        return Inverse(pencil.equations.matrix(mass=-shift.real), repeated=True, any_condition=True)
    rows = 1 / (abs(shifted) @ scales)
    factors = SuperLU(csc_array(diags_array(rows) @ shifted @ diags_array(scales)))
    return lambda vector: scales * factors.solve(rows * vector)


def shift_and_invert(pencil: Pencil, count: int, near: complex, dimension: int) -> Eigenpairs:
    """Arnoldi's method on (A − σM)⁻¹M, whose largest eigenvalues 1/(λ − σ) are those near σ."""
    mass = pencil.mass
    has_mass = mass.diagonal() > 0
    rates = np.abs(pencil.stiffness.diagonal()[has_mass]) / mass.diagonal()[has_mass]
    # The diagonal is like h⁻², so this is about the lowest eigenvalue that is not 0.
    lowest = np.median(rates) / len(rates) ** (2 / dimension)
    shift = near + _OFFSET * lowest
    is_real = pencil.stiffness.dtype.kind == "f" and shift.imag == 0
    shifted = pencil.stiffness - (shift.real if is_real else shift) * mass
    scales = _unit_scales(pencil, shifted)
    solve = _solver(pencil, shift, shifted, scales)

    def iteration(x: Inexact[np.ndarray, " unknowns"]) -> Inexact[np.ndarray, " unknowns"]:
        return lowest * solve(mass @ (scales * x)) / scales

    linalg: Any = scipy.sparse.linalg
    operator = linalg.LinearOperator(mass.shape, iteration, dtype=shifted.dtype)
    start = np.random.default_rng(0).random(len(has_mass)).astype(shifted.dtype)
    values, vectors = linalg.eigs(operator, count, v0=start)
    return Eigenpairs(shift + lowest / values, scales[:, None] * vectors)
