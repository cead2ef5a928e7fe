"""What is worked out about a concrete fit when it is first asked for, and then kept."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._core.kernels import InverseMultiquadric
from .._runtime.cache import ByIdentity, Memo
from .._runtime.tracing import namespace
from .._runtime.types import Lengths, Values
from .automatic import Choice
from .correlation import Places, Stationary, make_stationary
from .covariance import Covariance
from .distribution import Marginals, marginals
from .evaluation import VALUE, evaluate_surface
from .moving import moved_levels
from .prediction import with_drift
from .surface import Surface
from .uncertainty import ErrorModel, covariance_of, error_variances, in_frame, make_error_model
from .validation import Fit, Validation, as_far_apart_as_gaps, thinned_errors, validate

_FEWEST_ACROSS_GAPS = 8
_MEMOS: ByIdentity[Memo] = ByIdentity()


class Diagnostics(NamedTuple):
    """Those of one part.

    Attributes:
        fit: The part with its rows, in NumPy arrays.
        stretch: Whether a covariance that has to be estimated may have an anisotropy.
    """

    surface: Surface
    fit: Fit
    stretch: bool
    memo: Memo

    def validation(self) -> Validation:
        return self.memo.get("validation", lambda: validate(self.fit))

    def _errors(self) -> ErrorModel:
        return self.memo.get(
            "errors", lambda: make_error_model(self.fit, self.validation(), self.stretch)
        )

    def stationary(self) -> Stationary:
        return self.memo.get("stationary", lambda: make_stationary(self._errors().levels))

    def _kriged_covariates(self) -> Surface:
        surface = self.fit.surface
        assert surface.drift is not None
        bare = dataclasses.replace(surface.for_any_columns().bare(), slope=None)
        return dataclasses.replace(bare, levels=bare.levels.solved(surface.drift.covariates))

    def of_drift(self, x: Values, covariates: Values | None) -> Float[Values, "queries covariates"]:
        """The g with which the error of the drift's coefficients adds ‖g‖² to the variance."""
        drift = self.fit.surface.drift
        if drift is None or covariates is None:
            return np.zeros((len(x), 0))
        kriged = evaluate_surface(self.memo.get("drift", self._kriged_covariates), VALUE, x)
        return (covariates - drift.centre - namespace(kriged).asarray(kriged)) @ drift.root

    def places(self, x: Values, covariates: Values | None) -> Places:
        return Places(*in_frame(self.fit.surface, x), self.of_drift(x, covariates))

    def marginals(self, x: Values, covariates: Values | None, noise: bool) -> Marginals:
        """The distribution at each query."""
        if len(x) == 0 or len(self.surface.levels.nodes) == 1:
            unknown = np.full((len(x), self.fit.columns.shape[1]), np.nan)
            return Marginals(self.surface, unknown, unknown, unknown)
        fitted = evaluate_surface(self.surface, VALUE, x)
        fitted = namespace(fitted).asarray(fitted)
        of_drift = self.of_drift(x, covariates)
        variances = error_variances(self._errors(), self.fit.surface, x, fitted, of_drift, noise)
        centre = with_drift(self.fit.surface, fitted, covariates)
        return marginals(self.fit.surface, x, centre, variances)

    def moved(self, surface: Surface, steps: Values) -> "Diagnostics":
        """For the `marginals` of this surface, whose rows have taken these steps in the frame."""
        errors = self._errors()
        levels = moved_levels(errors.levels, steps).solved(self.fit.stretched)
        memo = Memo()
        memo.get("errors", lambda: errors._replace(levels=levels))
        if surface.drift is not None:
            memo.get("drift", lambda: self.memo.get("drift", self._kriged_covariates))
        return Diagnostics(surface, self.fit._replace(surface=surface), self.stretch, memo)

    def covariance(self) -> Covariance:
        return self.memo.get("covariance", lambda: covariance_of(self.fit, self.stretch))

    def mean_square_errors(self) -> Lengths:
        """For each column, that of the residuals; or that across gaps, if it is larger."""
        levels = self.fit.surface.levels
        squares = np.square(self.validation().residuals[levels.replicates.is_used]).mean(axis=0)
        rows = as_far_apart_as_gaps(np.asarray(levels.nodes))
        is_plain = self.surface.transform is None and not levels.has_derivatives
        # The inside of a periodic axis's circle is no gap.
        if len(rows) < _FEWEST_ACROSS_GAPS or not is_plain or self.surface.frame.period:
            return squares
        values = np.asarray(levels.replicates.mean(self.fit.stretched))
        errors, _ = thinned_errors(levels, self.covariance(), values, rows)
        return np.maximum(squares, np.square(errors).mean(axis=0))

    def choice(self, span: int) -> Choice:
        """What `smoothing="auto"` chose, for use on points that span this many dimensions."""
        levels = self.fit.surface.levels
        if levels.nodes.shape[1] != span or len(levels.nodes) == 1:
            raise ValueError('The points of `like` span other dimensions. Use smoothing="auto".')
        has_high_order = levels.layers[0].fits.shared_kernel == InverseMultiquadric()
        return Choice(self.covariance(), has_high_order)


def diagnose(
    surface: Surface, points: Values, columns: Values, weights: Values, stretch: bool
) -> Diagnostics:
    memo = _MEMOS.get(surface) or _MEMOS.keep(surface, Memo())
    fit = jax.tree.map(np.asarray, Fit(surface, *map(np.asarray, (points, columns, weights))))
    return Diagnostics(surface, fit, stretch, memo)
