"""The loop that fits a mesh to some signals."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._geometry.mesh.mesh import Mesh
from ..._geometry.nodes.period import PeriodicBox
from ..._runtime.cache import Cache, fingerprint, read_only
from ..._runtime.types import Mask, Rows
from .cutting import Search, cut_at_jumps
from .indicators import TOLERANCE, Indicators, indicators_of, may_jump, relative, total_error
from .signals import Role, Signal
from .simplices import curved_simplices
from .subdivision import Subdivision, bisect, undivided
from .survey import survey

# By its dimension, a mesh may gain this many cells, and twice its own number.
_ADDED_CELLS = {1: 2**14, 2: 2**15, 3: 2**16}
_ROUNDS = 24


class Adaptation(NamedTuple):
    """A mesh that resolves some data.

    Attributes:
        origins: For each of its cells, the cell of the `coarse` mesh that holds it.
        rough: The vertices of the coarse mesh at which the data are not smooth.
        has_jumps: Whether they jump there, and not only peak.
        key: Equal for equal adaptations of one mesh.
    """

    coarse: Mesh
    mesh: Mesh
    origins: Rows
    rough: Rows
    has_jumps: bool
    key: bytes


class Resolution(NamedTuple):
    """An adaptation, or None if the mesh serves as it is, and the error left in each signal."""

    adaptation: Adaptation | None
    errors: tuple[float, ...]

    @property
    def nbytes(self) -> int:
        return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self.adaptation))


class _CutIndicators(NamedTuple):
    """A signal on a cut mesh: its error, and for the uncut simplices their parts in that."""

    error: float
    errors: Float[np.ndarray, " simplices"]
    suspects: Mask


def _assess(
    initial: Indicators, base: Subdivision, cut: Subdivision, watched: Mask
) -> _CutIndicators:
    """Only the parts of the `watched` simplices of the coarse mesh are probed again."""
    signal = initial.signal
    coarse_of = base.origins(signal.on_facets)
    uncut = cut.origins(signal.on_facets)
    watched = watched & signal.support
    rows = np.flatnonzero(watched[coarse_of[uncut]])
    if not len(rows):
        return _CutIndicators(0.0, np.zeros(len(coarse_of)), np.zeros(len(coarse_of), bool))
    simplices = cut.simplices(signal.on_facets)[rows]
    found = survey(signal, cut.mesh, simplices, initial.normals[coarse_of[uncut[rows]]])
    totals = initial.integrals[~watched].sum(axis=0) + found.measures @ found.sizes
    misfits = found.measures[:, None] * found.misfits
    if signal.role is Role.LOAD and not signal.on_facets:  # A flattened arc moves the jump.
        flattening = curved_simplices(cut.mesh, simplices).flattening
        misfits = misfits + flattening[:, None] * found.sizes.max(axis=0)
    errors = relative(misfits, totals)
    worst = errors.sum(axis=0) > errors.sum(axis=0).max() * (0.0 if signal.is_moving else 0.25)
    return _CutIndicators(
        error=total_error(signal, errors),
        errors=np.bincount(uncut[rows], errors[:, worst].sum(axis=1), len(coarse_of)),
        suspects=np.bincount(uncut[rows], may_jump(signal, found, errors), len(coarse_of)) > 0,
    )


def _bulk(errors: Float[np.ndarray, " simplices"]) -> Mask:
    """The fewest simplices that hold most of the error, with any that tie."""
    descending = np.sort(errors)[::-1]
    last = np.searchsorted(np.cumsum(descending), 0.8 * descending.sum())
    return errors >= 0.999 * descending[last]


def _is_divided(parts: Subdivision, on_facets: bool) -> Mask:
    return np.bincount(parts.origins(on_facets)) > 1


def _bisected(
    mesh: Mesh,
    coarse: list[Indicators],
    after_cuts: list[_CutIndicators],
    period: PeriodicBox | None,
    tolerance: float,
) -> Subdivision:
    cells = np.zeros(len(mesh.cells), bool)
    facets = np.zeros(len(mesh.facets), bool)
    for initial, found in zip(coarse, after_cuts, strict=True):
        if found.error > tolerance:
            marked = facets if initial.signal.on_facets else cells
            marked |= _bulk(found.errors)
    once = bisect(mesh, cells, facets, period)
    cells = cells[once.cell_origins]
    return once.then(bisect(once.mesh, cells, facets[once.facet_origins], period))


def _refine(
    mesh: Mesh, coarse: list[Indicators], period: PeriodicBox | None, tolerance: float
) -> tuple[Subdivision, list[float], bool]:
    """The last mesh within the bound on its cells, the errors on it, and whether it was cut."""
    most_cells = _ADDED_CELLS[mesh.points.shape[1]] + 3 * len(mesh.cells)
    best = (
        undivided(mesh),
        [total_error(initial.signal, initial.errors) for initial in coarse],
        False,
    )
    base = undivided(mesh)
    suspects = [initial.suspects for initial in coarse]
    for _ in range(_ROUNDS):
        searches = []
        for initial, own in zip(coarse, suspects, strict=True):
            origins = base.origins(initial.signal.on_facets)
            if not initial.signal.is_moving:
                support = initial.signal.support[origins]
                searches.append(
                    Search(
                        initial.signal, support, own, initial.normals[origins], initial.negligible
                    )
                )
        cut = cut_at_jumps(base.mesh, searches, most_cells, period)
        if len(cut.mesh.cells) > most_cells:
            break
        fine = base.then(cut)
        after_cuts = []
        for initial in coarse:
            watched = initial.suspects | _is_divided(fine, initial.signal.on_facets)
            after_cuts.append(_assess(initial, base, cut, watched))
        best = (
            fine,
            [found.error for found in after_cuts],
            len(cut.mesh.cells) > len(base.mesh.cells),
        )
        if max(best[1]) <= tolerance:
            break
        finer = _bisected(base.mesh, coarse, after_cuts, period, tolerance)
        suspects = []
        for initial, found in zip(coarse, after_cuts, strict=True):
            on_facets = initial.signal.on_facets
            was_cut = _is_divided(cut, on_facets)
            suspects.append((found.suspects | was_cut)[finer.origins(on_facets)])
        base = base.then(finer)
    return best


def _resolve(
    mesh: Mesh, coarse: list[Indicators], period: PeriodicBox | None, tolerance: float
) -> Resolution:
    errors = [total_error(initial.signal, initial.errors) for initial in coarse]
    fine = undivided(mesh)
    due = [number for number, initial in enumerate(coarse) if initial.suspects.any()]
    is_cut = False
    if due:
        fine, left, is_cut = _refine(mesh, [coarse[number] for number in due], period, tolerance)
        for number, error in zip(due, left, strict=True):
            errors[number] = error
    divided = mesh.cells[_is_divided(fine, on_facets=False)]
    rough = np.unique(np.concatenate([divided.ravel(), *(initial.jumping for initial in coarse)]))
    if not len(rough):
        return Resolution(None, tuple(errors))
    key = fingerprint(fine.mesh.points, fine.mesh.cells, fine.mesh.middles, rough)
    has_jumps = is_cut or any(len(initial.jumping) for initial in coarse)
    adaptation = Adaptation(mesh, read_only(fine.mesh), fine.cell_origins, rough, has_jumps, key)
    return Resolution(adaptation, tuple(errors))


_RESOLUTIONS: Cache[Resolution] = Cache(entries=32, nbytes=2**26)


def resolve(
    mesh: Mesh,
    mesh_key: Hashable,
    signals: list[Signal],
    period: PeriodicBox | None,
    *,
    duration: float | None = None,
    chunk: int | None = None,
    across_regions: bool = False,
    tolerance: float = TOLERANCE,
) -> Resolution:
    """The mesh that resolves these signals, remembered if they can all be recognised again.

    Args:
        duration: Functions of time are read from 0 to this.
        chunk: How many points assembly reads at once.
        across_regions: Whether a jump counts as rough even on an interface between regions.
        tolerance: The relative misfit that may be left.
    """
    if not signals:
        return Resolution(None, ())

    def find() -> Resolution:
        coarse = [
            indicators_of(signal, mesh, duration, chunk, across_regions) for signal in signals
        ]
        return _resolve(mesh, coarse, period, tolerance)

    keys = tuple(signal.key for signal in signals)
    if None in keys:
        return find()
    return _RESOLUTIONS.get((mesh_key, keys, duration, across_regions, tolerance), find)


def errors_on(
    adaptation: Adaptation, signals: list[Signal], duration: float | None
) -> tuple[float, ...]:
    """The errors of signals on an adapted mesh.

    It is ∞ for one that jumps at a vertex which the adaptation neither added nor marked rough.
    """
    is_ready = np.arange(len(adaptation.mesh.points)) >= len(adaptation.coarse.points)
    is_ready[adaptation.rough] = True
    coarse = [indicators_of(signal, adaptation.mesh, duration, None, False) for signal in signals]
    return tuple(
        total_error(initial.signal, initial.errors) if is_ready[initial.jumping].all() else np.inf
        for initial in coarse
    )
