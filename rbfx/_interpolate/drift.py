"""Covariates c in the trend, which is kriging with an external drift:

    y = βᵀc(x) + p(x) + f(x) + noise,        β = (Cᵀ Q C)⁻¹ Cᵀ Q y.

Q = RᵀR is the precision of the rest, from the blocks of its likelihood. The layers are fitted to
y − Cβ. The error of β adds gᵀ (Cᵀ Q C)⁻¹ g to the variance at x, where g is the covariates there
less their own kriging from the readings.

Source: Chilès and Delfiner, Geostatistics: Modeling Spatial Uncertainty (2012), section 5.7.
"""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._runtime.tracing import detached, known, namespace, take
from .._runtime.types import Mask, Points, Values
from .._stencil.trees import rough_tree
from .blocks import make_blocks
from .covariance import Covariance
from .estimation import estimate
from .parameters import Task
from .quick_kriging import NEIGHBOURS, guess_at
from .readings import Readings
from .replicates import coincident, totals_by
from .whitened import make_whitening

# The readings that give the first β.
_SAMPLE = 4096


class Drift(eqx.Module):
    """β as a linear map of the values.

    Attributes:
        covariates: At the rows, less their `centre`.
        weights: β is these times the values.
        root: A square root of β's covariance, in the units of the model's variance.
    """

    centre: Float[Values, " covariates"]
    covariates: Float[Values, "points covariates"]
    weights: Float[Values, "covariates points"]
    root: Float[Values, "covariates covariates"]
    coefficients: Float[Values, "covariates columns"] | None = None

    def __call__(self, covariates: Values) -> Values:
        assert self.coefficients is not None
        return (covariates - self.centre) @ self.coefficients

    def solved(self, columns: Values, is_used: Values) -> "Drift":
        used = namespace(columns, is_used).where(is_used[:, None], columns, 0.0)
        return dataclasses.replace(self, coefficients=self.weights @ used)

    def at_rows(self) -> Values:
        assert self.coefficients is not None
        return self.covariates @ self.coefficients

    def removed_from(self, columns: Values) -> Values:
        return columns - self.at_rows()


def check_covariates(points: Points, covariates: Values) -> None:
    """Raise unless each one says something that a plane and the earlier ones do not."""
    columns = known(covariates, np.nan)
    if np.isnan(columns).any():
        return
    if len(points) < points.shape[1] + columns.shape[1] + 2:
        raise ValueError(
            f"{len(points)} readings are too few for a plane and {columns.shape[1]} covariate(s). "
            "Give more readings, or leave `drift` out."
        )
    earlier = points - points.mean(axis=0)
    for number, column in enumerate(columns.T):
        if np.ptp(column) <= 1e-12 * abs(column).max():
            raise ValueError(
                f"Covariate {number} of `drift` is constant, so its effect cannot be told from "
                "the mean. Leave it out."
            )
        column = (column - column.mean()) / column.std()
        earlier = earlier / (abs(earlier).max(axis=0) + 1e-300)
        if np.std(column - earlier @ np.linalg.lstsq(earlier, column)[0]) < 1e-7:
            raise ValueError(
                f"Covariate {number} of `drift` is a linear function of the coordinates and the "
                "covariates before it, which the trend holds already. Leave it out."
            )
        earlier = np.column_stack([earlier, column])


def roughly_without_drift(points: Points, columns: Values, covariates: Values) -> Values:
    """With the β that best predicts each reading from its neighbours. It needs no covariance."""
    xp = namespace(columns, covariates)
    both = xp.hstack([columns, covariates, points])
    both = both - both.mean(axis=0)
    errors = both
    if len(points) > NEIGHBOURS:
        rows = np.lexsort(points.T)[:: 1 + len(points) // _SAMPLE]
        local = both[rows] - guess_at(rough_tree(points), points[rows], skip=1).of(both)
        # The values themselves decide for a covariate that is too smooth for its neighbours to.
        errors = xp.vstack([local, 0.1 * both[rows]])
    count = columns.shape[1]
    sizes = abs(errors[:, count:]).max(axis=0) + 1e-300
    slopes = xp.linalg.pinv(errors[:, count:] / sizes) @ errors[:, :count] / sizes[:, None]
    width = covariates.shape[1]
    return columns - both[:, count : count + width] @ slopes[:width]


def _least_squares(readings: Readings, covariates: Values, covariance: Covariance) -> Drift:
    points = readings.points
    layout = known(covariance.anisotropy, np.eye(points.shape[1]))
    whitening = make_whitening(readings, covariance, make_blocks(points @ layout, most=len(points)))
    xp = namespace(whitening.weights, covariates)
    count = covariates.shape[1]
    centre = covariates.mean(axis=0)
    # The plane's slopes are free too.
    design = whitening(xp.hstack([covariates - centre, points - points.mean(axis=0)]))
    sizes = abs(design).max(axis=0)
    of_terms = (xp.linalg.pinv(design / sizes) / sizes[:, None])[:count]
    products = (whitening.weights[..., None] * of_terms.T[:, None]).reshape(-1, count)
    weights = totals_by(products, whitening.members.ravel(), len(points)).T
    return Drift(centre, covariates - centre, weights, xp.linalg.cholesky(of_terms @ of_terms.T))


def estimate_drift(
    readings: Readings, covariates: Values, is_used: Mask, task: Task, given: Covariance | None
) -> Drift:
    """For the readings of the rows that are used, and the covariates of all rows."""
    own = take(covariates, np.flatnonzero(is_used))
    check_covariates(readings.points, own)
    columns = detached(readings.columns)
    node = coincident(readings.points)

    def from_rest(rest: Values) -> Drift:
        covariance = given or estimate(readings._replace(columns=detached(rest)), node, task)
        return _least_squares(readings, own, covariance)

    # The covariance and β are estimated in turn.
    drift = from_rest(roughly_without_drift(readings.points, columns, own))
    if given is None:
        drift = from_rest(columns - drift.covariates @ (drift.weights @ columns))
    places = np.maximum(np.cumsum(is_used) - 1, 0)
    weights = drift.weights[:, places] * is_used
    return Drift(drift.centre, covariates - drift.centre, weights, drift.root)
