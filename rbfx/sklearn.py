"""rbfx as a scikit-learn regressor. It needs the `sklearn` extra."""

from typing import Any, Literal, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ._core.basis import Basis
from ._interpolate.api import interpolate
from ._interpolate.methods import AbstractMethod
from ._runtime.checks import Data, optional_import

_base: Any = optional_import("sklearn.base", "sklearn")
_validation: Any = optional_import("sklearn.utils.validation", "sklearn")

__all__ = ["RBFRegressor"]

_Targets: TypeAlias = Float[np.ndarray, "samples ..."]


class RBFRegressor(_base.MultiOutputMixin, _base.RegressorMixin, _base.BaseEstimator):
    """`rbfx.interpolate` for pipelines and cross-validation.

    The arguments are those of `interpolate`, but smoothing is automatic by default. It switches
    JAX to float64 for its own calls, so it also works in worker processes.

    Attributes:
        interpolant_: The fitted `Interpolant`.

    Examples:
        >>> from rbfx.sklearn import RBFRegressor
        >>> x = np.linspace(0, 3, 100)[:, None]
        >>> print(RBFRegressor(smoothing=0.0).fit(x, np.sin(x[:, 0])).predict([[1.0]]).round(4))
        [0.8415]
    """

    def __init__(
        self,
        *,
        smoothing: Data | Literal["auto"] = "auto",
        basis: Basis | None = None,
        method: AbstractMethod | None = None,
        scale: Data | Literal["auto"] | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        outside: Literal["extend", "trend", "nan", "hull"] = "extend",
    ) -> None:
        self.smoothing = smoothing
        self.basis = basis
        self.method = method
        self.scale = scale
        self.bounds = bounds
        self.outside = outside

    def fit(self, X: Data, y: Data, sample_weight: Data | None = None) -> "RBFRegressor":
        """Fit targets `y` of shape `(N,)` or `(N, k)` at the rows of `X`, and return self.

        `sample_weight` is `interpolate`'s `weights`: for each row, 1 / its noise's variance.
        """
        X, y = _validation.validate_data(self, X, y, multi_output=True, y_numeric=True)
        options = self.get_params(deep=False)
        with jax.enable_x64(True):
            self.interpolant_ = interpolate(X, y, weights=sample_weight, **options)
        return self

    def predict(self, X: Data, return_std: bool = False) -> _Targets | tuple[_Targets, _Targets]:
        """The fitted values at the rows of `X`; with `return_std`, also `std(X, noise=True)`."""
        _validation.check_is_fitted(self)
        X = _validation.validate_data(self, X, reset=False)
        with jax.enable_x64(True):
            values = np.array(self.interpolant_(X))
            if not return_std:
                return values
            return values, np.array(self.interpolant_.std(X, noise=True))
