"""The search for the kernel, ε, smoothing and axis stretch with the least cross-validated error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import AbstractKernel, Gaussian, Matern, Multiquadric
from .trials import Trials, spectrum

# From rough to smooth. All have two derivatives; a sharp multiquadric stands in for the cone ‖x‖.
# Beside each, the range of log2(ε · point spacing) and where its search starts.
_KERNELS = (
    (Multiquadric(), -12, 2, 6),
    (Matern(1.5), -12, -3, 1),
    (Matern(2.5), -12, -3, 1),
    (Gaussian(), -12, -2, 1),
)
# Smoothing, over the size of the kernel matrix. The first keeps any system solvable.
_AMOUNTS = 10.0 ** np.arange(-13, 1.1, 0.2)
# How much the error in the gaps counts, beside the error near the data.
_GAP_SHARE = 0.4
# A smoother kernel overshoots more where the trials do not look, so it must win by this much.
_HANDICAP = 0.01
_MOST_STRETCHED_AXES = 16


class Candidate(NamedTuple):
    """A kernel, its ε and a smoothing, with the logarithm of their RMS error."""

    score: float
    kernel: AbstractKernel
    epsilon: float
    smoothing: float
    error: float
    """The RMS error near the data alone."""
    freedom: float
    """The fit's degrees of freedom per node: 1 when it is exact."""


class Search:
    """Scores candidates on fixed trials, and remembers the best one that is exact."""

    def __init__(
        self,
        nodes: np.ndarray,
        values: np.ndarray,
        counts: np.ndarray,
        spacing: float,
        near: Trials,
        gaps: Trials | None,
    ) -> None:
        self.nodes, self.values, self.counts, self.spacing = nodes, values, counts, spacing
        self.near, self.gaps = near, gaps
        self.exact: Candidate | None = None

    def score(
        self, kernel: AbstractKernel, epsilon: float, stretch: np.ndarray | None = None
    ) -> Candidate:
        """The candidate with the best smoothing, for axes that are divided by `stretch`."""
        data = self.nodes * epsilon / (1 if stretch is None else stretch), self.values, self.counts
        near = spectrum(self.near, kernel, *data)
        amounts = _AMOUNTS * near.magnitude
        errors = np.sqrt(near.square_errors(amounts) + 1e-30)
        scores = np.log(errors)
        if self.gaps is not None:
            far = spectrum(self.gaps, kernel, *data).square_errors(amounts)
            scores += _GAP_SHARE * (np.log(far + 1e-30) / 2 - scores)

        def candidate(i: int) -> Candidate:
            freedom = float(np.mean(near.eigenvalues / (near.eigenvalues + amounts[i])))
            return Candidate(scores[i], kernel, epsilon, amounts[i], errors[i], freedom)

        met = stretch is None and near.eigenvalues.min() > 100 * amounts[0]
        if met and (self.exact is None or scores[0] < self.exact.score):
            self.exact = candidate(0)
        return candidate(int(np.argmin(scores)))

    def best(self) -> Candidate:
        """The best candidate of all the kernels."""
        found = []
        for kernel, low, start, high in _KERNELS:
            found.append(
                _descend(lambda t, k=kernel: self.score(k, 2**t / self.spacing), low, start, high)[
                    1
                ]
            )
        return found[int(np.argmin([c.score + _HANDICAP * i for i, c in enumerate(found)]))]

    def stretch(self, best: Candidate) -> np.ndarray | None:
        """Lengths for the axes that lower the error by more than chance would, if there are any."""
        dimension = self.nodes.shape[1]
        chance = max(0.03, dimension * 3 * float(np.sum(self.near.weights**2)))
        lengths, score = np.ones(dimension), best.score
        # One jump to axes of equal spread crosses any difference of units.
        even = self.nodes.std(axis=0) / np.exp(np.log(self.nodes.std(axis=0)).mean())
        if even.max() > 3 * even.min():
            at = lambda t: self.score(best.kernel, best.epsilon, even / 2**t)  # noqa: E731
            t, found = _descend(at, -10, 0, 10, steps=(2,))
            if found.score < score:
                lengths, score = even / 2**t, found.score
        for axis in reversed(range(dimension if dimension <= _MOST_STRETCHED_AXES else 0)):
            along = np.arange(dimension) == axis
            at = lambda t: self.score(best.kernel, best.epsilon, lengths * 2.0 ** (t * along))  # noqa: E731, B023
            t, found = _descend(at, -5, 0, 5, steps=(1,), known=best._replace(score=score))
            if found.score < score - chance / dimension:
                lengths, score = lengths * 2.0 ** (t * along), found.score
        worthwhile = score < best.score - chance and lengths.max() > 1.5 * lengths.min()
        return lengths / np.exp(np.log(lengths).mean()) if worthwhile else None


def _descend(
    score: Callable[[float], Candidate],
    low: float,
    start: float,
    high: float,
    steps: tuple[float, ...] = (2, 1, 0.5),
    known: Candidate | None = None,
) -> tuple[float, Candidate]:
    """A local minimum, by ever shorter steps downhill. `known` is the candidate at `start`."""
    seen, here = {start: known or score(start)}, start
    for step in steps:
        around = []
        for direction in (-step, step):
            while low <= (there := here + direction) <= high:
                seen[there] = seen.get(there) or score(there)
                around.append(abs(seen[there].score - seen[here].score))
                if seen[there].score > seen[here].score - 1e-3:
                    break
                here = there
        if max(around[-2:], default=0) < 0.01:
            break
    return here, seen[here]
