"""An interpolant with other values: those of `with_values`, or its own once they are replaced."""

import dataclasses
import functools
import warnings
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.cache import ByIdentity
from .._runtime.checks import Data, as_array, check_finite, require_jax
from .._runtime.compiling import SMALL, small_input
from .._runtime.host import verified
from .._runtime.tracing import detached, is_traced, known, namespace, take
from .._runtime.types import Rows, Values
from . import advice
from .arguments import Table, as_columns, as_table, as_values
from .coordinates import in_days
from .extra_data import as_gradients
from .hermite_layer import HermiteLayer
from .labels import is_labelled, with_labels_apart
from .layers import Layer
from .moving import moved_surface
from .parts import Part, fitted_parts, groups_of, owners_of, solved
from .record import options_of
from .screening import Ratios, screen
from .state import AbstractFitted, Unmoved, diagnostics_of, entries_of, ratios_of
from .surface import Surface
from .transform import make_transform

Model = TypeVar("Model", bound=AbstractFitted)


def _kept(model: AbstractFitted, values: Values) -> Values:
    """Of values for all the rows that were given, those that were kept."""
    assert model.kept is not None
    rows = namespace(model.kept).argsort(~model.kept, stable=True)
    return take(values, rows[: len(model.points)])


def _sources(model: AbstractFitted, values: Values) -> tuple[int, ...]:
    """The part whose choices serve each entry. For other entries it is the most cautious one."""
    if values[0].size == len(model._record.owners):
        return model._record.owners
    depths = [part.levels.covariance is not None for part in model._parts]
    return (int(np.argmax(depths)),) * values[0].size


def _ratios(model: AbstractFitted, values: Values) -> Ratios:
    """Other entries than the fit's own keep only a logarithm that was asked for."""
    ratios = ratios_of(model)
    if values[0].size == len(ratios):
        return ratios
    return np.full(values[0].size, np.nan if ratios.any() else 0.0)


def _solved_part(model: AbstractFitted, source: int, values: Values, entries: Rows) -> Part:
    surface = model._parts[source]
    is_same = values[0].size == len(model._record.owners)
    if not (is_same and np.array_equal(entries, entries_of(model, source))):
        surface = surface.for_any_columns()
        if model._parts[source].transform is not None:
            ratios = _ratios(model, values)[entries]
            transform = make_transform(ratios)
            nodal = transform and model._parts[source].nodal
            surface = dataclasses.replace(surface, transform=transform, nodal=nodal)
    columns = as_columns(values, entries)
    gradients = model._design.gradients
    gradients = gradients if gradients is None or model.kept is None else _kept(model, gradients)
    return Part(
        entries, solved(surface, model.points, columns, gradients, not model._record.chosen)
    )


def _with_parts(model: Model, values: Values, parts: list[Part]) -> Model:
    parts = sorted(parts, key=lambda part: part.entries[0])
    return dataclasses.replace(
        model,
        values=values,
        _parts=tuple(part.surface for part in parts),
        _solved_for=values,
        _unmoved=None,
        _record=model._record._replace(owners=owners_of(parts)),
    )


def _solved_again(model: Model, values: Values) -> Model:
    """With other values, and with the gaps and outliers of the present ones."""
    if model.kept is None:
        check_finite(known(values, 0.0), "values")
    sources = np.array(_sources(model, values))
    parts = [
        _solved_part(model, source, values, np.flatnonzero(sources == source))
        for source in np.unique(sources).tolist()
    ]
    return _with_parts(model, values, parts)


def _judged_again(model: Model, table: Table) -> Model:
    """With other values. Entries whose gaps or outliers differ are planned anew."""
    options = options_of(model._parts[0], model.method, model._record)
    screening = screen(table, options, options.seeks_outliers, _ratios(model, table.values))
    has_same_rows = model.kept is None or np.array_equal(model.kept, table.kept)
    sources = np.array(_sources(model, table.values))
    parts = []
    for group in groups_of(screening, options, sources):
        source = int(sources[group.entries[0]])
        surface = model._parts[source]
        if (
            has_same_rows
            and (surface.transform is None) == np.isnan(group.ratios).any()
            and np.array_equal(group.is_used, surface.levels.replicates.is_used)
            and np.array_equal(group.is_suspect, surface.is_suspect)
        ):
            parts.append(_solved_part(model, source, table.values, group.entries))
            continue
        earlier = diagnostics_of(model)
        own = options_of(surface, model.method, model._record)
        with small_input(len(table.points) <= SMALL):
            parts += fitted_parts(table, group, own, earlier[source].choice)
    for text in advice.on_marks(table, screening), advice.on_outliers(table, screening, options):
        if text:
            warnings.warn(text, stacklevel=4)
    if not has_same_rows:
        smoothing = model.smoothing if model._record.chosen else table.smoothing
        changed = {"points": table.points, "kept": table.kept, "smoothing": smoothing}
        model = dataclasses.replace(model, values=table.values, _solved_for=table.values, **changed)
    return _with_parts(model, table.values, parts)


def with_gradients(model: Model, given: Data | None) -> Model:
    """The model with other gradients as data, which is yet to be solved for them."""
    earlier = model._design.gradients
    if (earlier is None) != (given is None):
        raise ValueError("Pass `gradients` to `with_values` if, and only if, the fit has them.")
    if earlier is None:
        return model
    gradients = as_gradients(given, *earlier.shape)
    assert gradients is not None
    is_known = ~namespace(earlier).isnan(earlier)
    xp = namespace(gradients, earlier)
    checked = verified(xp.where(is_known, gradients, 0.0), check_finite, "gradients")
    design = model._design._replace(gradients=xp.where(is_known, checked, np.nan))
    return dataclasses.replace(model, _design=design)


def with_labels_of(model: Model, values: Any) -> tuple[Model, Data]:
    """The model with the labels of these values, and the values with the points first."""
    labels = model._record.labels
    if labels is None and not is_labelled(values):
        return model, values
    if is_labelled(values):
        is_named = labels is not None and labels.along in values.dims
        values, labels = with_labels_apart(
            values, labels.along if labels and is_named else values.dims[0]
        )
    elif np.shape(values)[1:] != model.values.shape[1:]:
        labels = None
    return dataclasses.replace(model, _record=model._record._replace(labels=labels)), values


def refitted(model: Model, given: Data) -> Model:
    """What `with_values` gives."""
    require_jax()
    kept = model.kept
    has_all_rows = kept is not None and np.shape(given)[:1] == kept.shape  # pyright: ignore
    values = as_values(given, (model._design if has_all_rows else model).points.shape)
    if model._parts[0].levels.has_derivatives and values.shape[1:] != model.values.shape[1:]:
        raise ValueError(f"`values` must have the shape of the fit's own, {model.values.shape}.")
    if is_traced(detached(values), model._parts, model._design):
        return _solved_again(model, _kept(model, values) if has_all_rows else values)
    if kept is not None and not has_all_rows:
        values = namespace(values).where(kept, values[np.cumsum(kept) - 1].T, np.nan).T
    design = jax.tree.map(np.asarray, model._design)
    return _judged_again(model, as_table(design, values, "raise" if kept is None else "drop"))


def on_moved_points(model: Model, given: Data) -> Model:
    """What `with_points` gives."""
    require_jax()
    first = up_to_date(model)
    first = first if first._unmoved is None else first._unmoved.model
    points = as_array(in_days(given)[0], "points")
    if points.shape not in (first.points.shape, first.points.shape[: 2 - first.flat]):
        raise ValueError(
            f"`points` has shape {points.shape}. Give a new place for each of the fit's own: "
            f"{first.points.shape}."
        )
    points = verified(points.reshape(first.points.shape), check_finite, "points")
    for part in first._parts:
        axes, span = part.frame.directions.shape
        is_older = any(type(layer) not in (Layer, HermiteLayer) for layer in part.levels.layers)
        if span < axes or part.faces is not None or is_older:
            raise ValueError(
                "`with_points` needs points that span all their axes, an `outside` other than "
                '"hull", and no model from an older file. Fit again in that way.'
            )
    parts = tuple(
        moved_surface(part, part.frame(points) - part.frame(first.points)) for part in first._parts
    )
    rows = points
    if first.kept is not None:
        kept = first.kept
        rows = take(points, namespace(kept).cumsum(kept) - 1)
        rows = namespace(rows).where(kept[:, None], rows, first._design.points)
    moved = dataclasses.replace(
        first, points=points, _parts=parts, _design=first._design._replace(points=rows)
    )
    moved = _solved_again(moved, first.values)
    unmoved = None if is_traced(first) else Unmoved(first)
    return cast(Model, dataclasses.replace(moved, _unmoved=unmoved))


_UPDATED: ByIdentity[tuple[Any]] = ByIdentity()


def up_to_date(model: Model) -> Model:
    """The interpolant of `model.values`, which may have been replaced, or be differentiated."""
    if model.values is model._solved_for:
        return model
    if is_traced(model.values, model._solved_for):
        parts = _current_parts(model)
        return dataclasses.replace(model, _parts=parts, _solved_for=model.values)
    found = _UPDATED.get(model)
    if found is None:
        is_same = np.array_equal(model.values, model._solved_for, equal_nan=True)
        found = _UPDATED.keep(model, (None if is_same else refitted(model, model.values),))
    return found[0] or model


def _parts_solved_again(model: AbstractFitted) -> tuple[Surface, ...]:
    return _solved_again(model, model.values)._parts


@jax.custom_jvp
def _current_parts(model: AbstractFitted) -> tuple[Surface, ...]:
    """`_parts_solved_again`, which costs a solve only if the values differ or have a gradient."""
    are_equal = (model.values == model._solved_for) | jnp.isnan(model._solved_for)
    solve = functools.partial(_parts_solved_again, model)
    return jax.lax.cond(jnp.all(are_equal), lambda: model._parts, solve)


@_current_parts.defjvp
def _current_parts_jvp(
    primals: tuple[AbstractFitted], tangents: tuple[AbstractFitted]
) -> tuple[tuple[Surface, ...], tuple[Surface, ...]]:
    return jax.jvp(_parts_solved_again, primals, tangents)
