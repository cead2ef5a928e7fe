"""Choosing the shift c of z = ln(y + c), or no transform, by the likelihood of the values y.

A positive value has the density of its z, times dz/dy. A zero has the probability that z is below
the cut. All candidates share the covariance of the values themselves, which favours no transform.

Source: Box and Cox, An analysis of transformations (1964).
"""

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr

from .._runtime.types import Lengths
from .blocks import make_blocks
from .estimation import estimate
from .parameters import Task
from .readings import Readings, without_copies
from .whitened import Whitening, make_whitening

# The candidates for c, over the mean positive value. The last map is all but linear.
_RATIOS = np.array([1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 1e3])
_FEWEST_DISTINCT = 10
_LEAST_SKEWNESS = 0.5
# The least gain in the log-likelihood: in all, and for each term.
_GAIN = 3.0
_GAIN_PER_TERM = 0.03
# Values that are predicted to this share of their spread have no error to speak of, nor its skew.
_EXACT = 0.01


def _has_zeros(values: Lengths) -> bool:
    return bool(np.sum(values == 0) > max(1, 0.01 * len(values)))


def may_be_skewed(values: Lengths) -> bool:
    if values.min() < 0 or len(np.unique(values)) < _FEWEST_DISTINCT:
        return False
    centred = (values - values.mean()) / values.max()
    return _has_zeros(values) or bool(np.mean(centred**3) > _LEAST_SKEWNESS * centred.std() ** 3)


def _ratio(values: Lengths, whitening: Whitening, covariates: np.ndarray) -> float:
    values = values / values[values > 0].mean()
    own = values[whitening.rows]
    is_wet = own > 0
    errors = whitening(np.log1p(values[:, None] / _RATIOS))
    errors -= covariates @ np.linalg.lstsq(covariates, errors)[0]
    misses = _RATIOS[-1] * abs(errors[:, -1]) * whitening.deviations
    if is_wet.sum() < _FEWEST_DISTINCT // 2 or np.median(misses[is_wet]) < _EXACT * values.std():
        return np.nan

    deviations = np.sqrt(np.mean(errors[is_wet] ** 2, axis=0))
    of_wet = -np.log(deviations * (own[is_wet, None] + _RATIOS)).sum(axis=0)
    likelihoods = of_wet + log_ndtr(errors[~is_wet] / deviations).sum(axis=0)
    gain = likelihoods.max() - likelihoods[-1]
    is_needed = _has_zeros(values) or gain > _GAIN + _GAIN_PER_TERM * is_wet.sum()
    return float(_RATIOS[likelihoods.argmax()]) if is_needed else np.nan


def chosen_ratios(
    readings: Readings, covariates: Float[np.ndarray, "_ covariates"], task: Task
) -> Float[np.ndarray, " columns"]:
    """For columns that may be skewed, and share a covariance. NaN stands for no transform."""
    distinct = without_copies(readings)
    points, columns, _ = distinct.readings
    if distinct.node.max() < _FEWEST_DISTINCT:
        return np.full(columns.shape[1], np.nan)
    covariance = estimate(distinct.readings, distinct.node, task)
    blocks = make_blocks(np.asarray(points @ covariance.anisotropy))
    whitening = make_whitening(distinct.readings, covariance, blocks)
    rows = np.unique(distinct.original, return_index=True)[1]
    whitened = np.asarray(whitening(covariates[rows]))
    return np.array([_ratio(values, whitening, whitened) for values in np.asarray(columns).T])
