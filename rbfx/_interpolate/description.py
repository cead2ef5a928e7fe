"""The text of `Interpolant.summary`."""

import numpy as np

from .._core.polynomials import exponents
from .._runtime.types import Values
from .blends import ConePlate
from .levels import Levels
from .surface import Surface


def _span(numbers: Values) -> str:
    low, high = f"{np.min(numbers):.3g}", f"{np.max(numbers):.3g}"
    return low if low == high else f"{low} to {high}"


def _fits(levels: Levels) -> str:
    found = []
    for layer in levels.layers:
        patches, size = len(layer.trust), len(np.unique(layer.fits.stencils[0]))
        used = int(np.sum(np.any(np.asarray(layer.trust) > 0, axis=1)))
        count = f"{used} of {patches}" if used < patches else f"{patches}"
        found.append(f"{count} local fit{'s' * (patches > 1)} of {size} nodes")
    if levels.backdrop is not None:
        count = int(np.max(levels.backdrop.cluster)) + 1
        found.append("one global fit" + f" of {count} clusters" * (count < len(levels.nodes)))
    return ", over ".join(found)


def _slant(levels: Levels) -> str:
    if levels.variogram is None:
        return ""
    axes, factors, _ = np.linalg.svd(levels.variogram.turn)
    if factors[0] < 1.01 * factors[-1]:
        return ""
    along = ", ".join(f"{x:.2f}" for x in axes[:, -1] * np.sign(axes[0, -1] or 1))
    return f"{factors[0] / factors[-1]:.3g} to 1, longest along ({along})"


def _part(part: Surface, method: str) -> dict[str, str]:
    levels, left_out = part.levels, int(np.sum(part.levels.pool.share == 0))
    degree = 1
    if levels.layers:
        fits = levels.layers[0].fits
        powers = exponents(fits.degree, levels.nodes.shape[1]).sum(axis=1)
        degree = powers[~fits.dropped[0]].max() if fits.padding.any() else fits.degree
    shaped = levels.kernel.has_shape and not isinstance(levels.kernel, ConePlate)
    return {
        "left out": f"{left_out} row{'s' * (left_out > 1)}" if left_out else "",
        "method": f"{method}, {_fits(levels)}",
        "kernel": f"{levels.kernel}, degree {degree}",
        "length scale": _span(1 / np.asarray(levels.epsilon)) if shaped else "",
        "axis scale": ", ".join(f"{s:.3g}" for s in part.scale if np.any(part.scale != 1)),
        "stretch": _slant(levels),
    }


def describe(
    parts: tuple[Surface, ...], shape: tuple[int, ...], method: str, smoothing: Values, error: float
) -> str:
    (count, dimension), (nodes, rank) = shape, parts[0].levels.nodes.shape
    points = f"{count} in {dimension}-D" + f", spanning {rank}-D" * (rank < dimension)
    lines = [("points", points + f", merged into {nodes} nodes" * (nodes < count))]
    for number, part in enumerate(parts):
        variogram = part.levels.variogram
        smoothing = smoothing if number == 0 else np.asarray(variogram.noise if variogram else 0)
        lines += [("fit", f"{number + 1} of {len(parts)}")] * (len(parts) > 1)
        lines += _part(part, method).items()
        lines.append(("smoothing", _span(smoothing) if np.any(smoothing) else "0 (exact)"))
    lines.append(("cross-validated error", f"{error:.4g} (RMS)" if nodes > 1 else ""))
    return "\n".join(f"{name:<22} {text}" for name, text in lines if text)
