"""The fields of an interpolant, and the rows and diagnostics of each of its parts."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._runtime.tracing import take
from .._runtime.types import Rows, Values
from .arguments import Design, Table, as_columns
from .diagnostics import Diagnostics, diagnose
from .record import Record
from .surface import Surface


@dataclasses.dataclass(frozen=True, eq=False)
class Unmoved:
    """The concrete interpolant whose points were moved. To JAX it is a constant."""

    model: "AbstractFitted"


class AbstractFitted(eqx.Module):
    """The parts were solved for the values `_solved_for`, which are usually `values` itself."""

    points: Float[Values, "points dimension"]
    values: Inexact[Values, "points ..."]
    smoothing: Float[Values, "..."]
    kept: Bool[Values, " rows"] | None
    _design: Design
    _parts: tuple[Surface, ...]
    _solved_for: Inexact[Values, "points ..."]
    names: tuple[str, ...] | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    flat: bool = eqx.field(static=True)
    _record: Record = eqx.field(static=True)
    _unmoved: Unmoved | None = eqx.field(static=True, default=None)


def entries_of(model: AbstractFitted, part: int) -> Rows:
    return np.flatnonzero(np.array(model._record.owners) == part)


def ratios_of(model: AbstractFitted) -> Float[np.ndarray, " entries"]:
    """That of each entry's transform, or NaN."""
    ratios = np.full(len(model._record.owners), np.nan)
    for number, part in enumerate(model._parts):
        if part.transform is not None:
            ratios[entries_of(model, number)] = part.transform.ratio
    return ratios


def table_of(model: AbstractFitted) -> Table:
    """The rows of a concrete interpolant."""
    design = jax.tree.map(np.asarray, model._design)
    kept = np.ones(len(model.points), bool) if model.kept is None else np.asarray(model.kept)
    weights = design.weights[kept]
    return Table(
        points=np.asarray(model.points),
        values=np.asarray(model._solved_for),
        smoothing=design.smoothing[kept] if design.smoothing.ndim else design.smoothing,
        weights=weights / weights[weights > 0].mean(),
        kept=kept,
        covariates=take(design.covariates, kept),
        gradients=take(design.gradients, kept),
    )


def diagnostics_of(model: AbstractFitted) -> list[Diagnostics]:
    """Those of each part of a concrete interpolant."""
    table = table_of(model)
    stretch = model._record.chosen == "all"
    columns = [as_columns(table.values, entries_of(model, k)) for k in range(len(model._parts))]
    return [
        diagnose(surface, table.points, own, table.weights, stretch)
        for surface, own in zip(model._parts, columns, strict=True)
    ]
