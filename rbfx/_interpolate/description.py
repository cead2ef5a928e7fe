"""The text of `Interpolant.summary`."""

import dataclasses

import numpy as np

from .._core.polynomials import exponents
from .._runtime.types import Values
from .covariance import Covariance
from .fits import kernel_rises
from .layers import Layer
from .levels import Levels
from .surface import Surface

# The variogram has reached its range where twice the distance raises it by less than this factor.
_FLAT = 1.25
_STEPS_PER_DOUBLING = 8


def _span(numbers: Values) -> str:
    low = f"{np.min(numbers):.3g}"
    high = f"{np.max(numbers):.3g}"
    return low if low == high else f"{low} to {high}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def _fits(layer: Layer) -> str:
    patches = len(layer.blending)
    size = len(np.unique(layer.fits.stencils[0]))
    if patches == 1:
        return "one global fit"
    used = int(np.any(np.asarray(layer.blending) > 0, axis=1).sum())
    return f"{used} of " * (used < patches) + f"{patches} local fits of {size} nodes"


def _kernel(levels: Levels) -> dict[str, str]:
    fits = levels.layers[0].fits
    powers = exponents(fits.degree, levels.nodes.shape[1]).sum(axis=1)
    degree = powers[~fits.dropped[0]].max() if fits.padding.any() else fits.degree
    has_length = fits.shared_kernel is not None and fits.shared_kernel.has_shape
    return {
        "kernel": f"{fits.kernel}, degree {degree}",
        "length scale": _span(1 / np.asarray(fits.epsilon)) if has_length else "",
    }


def _anisotropy(anisotropy: Values | None) -> str:
    if anisotropy is None:
        return ""
    axes, factors, _ = np.linalg.svd(anisotropy)
    if factors[0] < 1.01 * factors[-1]:
        return ""
    along = ", ".join(f"{x:.2f}" for x in axes[:, -1] * np.sign(axes[0, -1] or 1))
    return f"{factors[0] / factors[-1]:.3g} to 1, longest along ({along})"


def _geostatistics(covariance: Covariance, nodes: Values) -> dict[str, str]:
    """Lengths are geometric means over the directions."""
    half = np.linalg.norm(np.ptp(nodes @ covariance.anisotropy, axis=0)) / 2
    # In spacings of the nodes, from a quarter of one.
    distances = 2.0 ** (np.arange(128) / _STEPS_PER_DOUBLING) / 4
    variogram = dataclasses.replace(covariance.variogram, short=np.zeros(()), slope=np.zeros(()))
    rises = kernel_rises(variogram, distances**2) + 1e-300
    growth = rises[_STEPS_PER_DOUBLING:] / rises[:-_STEPS_PER_DOUBLING]
    lengths = distances[: len(growth)] / covariance.epsilon
    ends = (growth < _FLAT) | (lengths > half)
    end = int(np.argmax(ends)) if ends.any() else len(ends) - 1
    noise = np.sqrt(covariance.nugget * covariance.variance)
    share = covariance.nugget / (covariance.nugget + rises[end])
    return {
        "range": f"{lengths[end]:.3g}" if growth[end] < _FLAT else "none, as there is no sill",
        "nugget": f"noise of {noise:.3g}, {share:.1%} of the variance" if noise else "none",
        "smoothness": f"the variogram starts like r^{np.log2(growth[0]):.2f}",
    }


def _part(part: Surface, method: str) -> dict[str, str]:
    levels = part.levels
    suspects = int(part.is_suspect.sum())
    left_out = int(np.sum(~levels.replicates.is_used)) - suspects
    lines = {
        "left out": _count(left_out, "row") if left_out else "",
        "suspect": _count(suspects, "reading") if suspects else "",
        "method": f"{method}, {', over '.join(map(_fits, levels.layers))}",
        **_kernel(levels),
    }
    if levels.covariance is not None:
        lines |= _geostatistics(levels.covariance, levels.nodes)
    if part.transform is not None:
        shift = part.transform.shift
        lines["transform"] = f"ln(value + {_span(shift)})" if np.any(shift) else "ln(value)"
    if part.drift is not None:
        slopes = np.asarray(part.drift.coefficients)
        lines["drift"] = f"coefficients {', '.join(map(_span, slopes))}"
    lines["anisotropy"] = _anisotropy(levels.layers[-1].anisotropy)
    lines["axis scale"] = ", ".join(f"{s:.3g}" for s in part.scale if np.any(part.scale != 1))
    return lines


def describe(
    parts: list[Surface], shape: tuple[int, ...], method: str, smoothing: Values, error: float
) -> str:
    count, dimension = shape
    nodes, span = parts[0].levels.nodes.shape
    points = f"{count} in {dimension}-D" + f", spanning {span}-D" * (span < dimension)
    is_merged = nodes < np.sum(parts[0].levels.replicates.is_used)
    lines = [("points", points + f", merged into {nodes} nodes" * int(is_merged))]
    for number, part in enumerate(parts):
        if len(parts) > 1:
            lines.append(("fit", f"{number + 1} of {len(parts)}"))
        lines += _part(part, method).items()
        if number == 0:
            lines.append(("smoothing", _span(smoothing) if np.any(smoothing) else "0 (exact)"))
    lines.append(("cross-validated error", f"{error:.4g} (RMS)" if nodes > 1 else ""))
    return "\n".join(f"{name:<22} {text}" for name, text in lines if text)
