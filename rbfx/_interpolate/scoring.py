"""The search for the kernel, ε, smoothing and axis stretch with the least cross-validated error.

One rough kernel, which suits most measurements, is the choice to beat. Any other is charged for the
sampling error of its lead, and so cannot win through a few lucky points or outliers.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels import AbstractKernel, Gaussian, Matern, Multiquadric, TensionSpline
from .trials import Trials, diagonalise

# All the kernels have two derivatives. Lengths are searched as t = log2(ε · point spacing); at
# t = _SHARP the rounding of a kernel's tip hardly shows.
_SHARP = 6
# Halfway between the cone and the thin plate; and a cone for four spacings, then a membrane.
_FRACTAL, _MEMBRANE = TensionSpline(1.5, 2.0**-16), TensionSpline(1.0, 2.0**-8)
# Each kernel with its lowest, first and highest t.
_KERNELS = (
    (Multiquadric(), -12, 0, _SHARP),
    (Matern(1.5), -12, -3, 1),
    (Matern(2.5), -12, -3, 1),
    (Gaussian(), -12, -2, 1),
)
_STANDARD_ERRORS = 1.5
# Smoothing, over the size of the kernel matrix. The first keeps any system solvable.
_AMOUNTS = 10.0 ** np.arange(-13, 1.1, 0.2)
# How much the error in the gaps counts, beside the error near the data.
_GAP_SHARE = 0.4
# Among clustered data a smooth kernel overshoots where no trial looks, so it must win by this much.
_CAUTION = 0.1
_MOST_STRETCHED_AXES = 16


class Candidate(NamedTuple):
    """A kernel, its ε and a smoothing, with a score: about the logarithm of their error."""

    score: float
    kernel: AbstractKernel
    epsilon: float
    smoothing: float
    error: float
    """The RMS error near the data alone."""
    freedom: float
    """The fit's degrees of freedom per node: 1 when it is exact."""
    terms: np.ndarray
    """Independent parts of the score's sampling error."""
    exact: "Candidate | None" = None
    """Its rival with no smoothing to speak of, if rounding allows one."""


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """Scores candidates on fixed trials, against the `usual` one."""

    nodes: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    spacing: float
    near: Trials
    gaps: Trials | None
    usual: Candidate | None = None

    @property
    def gappy(self) -> bool:
        """In two or more dimensions even a cone carries slopes into a gap; tension stops that."""
        return self.gaps is not None and self.nodes.shape[1] > 1

    def with_usual(self) -> "Search":
        """The search with its choice to beat."""
        usual = self.score(_MEMBRANE if self.gappy else _FRACTAL, 2**_SHARP / self.spacing)
        return dataclasses.replace(self, usual=usual)

    def score(
        self, kernel: AbstractKernel, epsilon: float, stretch: np.ndarray | None = None
    ) -> Candidate:
        """The candidate with the best smoothing, for axes that are divided by `stretch`."""
        data = self.nodes / (1 if stretch is None else stretch), self.values, self.counts
        near = diagonalise(self.near, kernel, epsilon, data)
        amounts = _AMOUNTS * near.magnitude
        parts = near.square_errors(amounts)
        errors = np.sqrt(parts.sum(axis=0))
        scores, terms = _log_error(parts, self.near.shares())
        if self.gaps is not None:
            far = diagonalise(self.gaps, kernel, epsilon, data).square_errors(amounts)
            far_scores, far_terms = _log_error(far, None)
            scores += _GAP_SHARE * (far_scores - scores)
            terms = np.vstack([(1 - _GAP_SHARE) * terms, _GAP_SHARE * far_terms])
        if self.gappy and kernel is not _MEMBRANE:
            scores += _CAUTION
        reference = terms[:, np.argmin(scores)] if self.usual is None else self.usual.terms
        scores += _STANDARD_ERRORS * np.linalg.norm(terms - reference[:, None], axis=0)

        def candidate(i: int) -> Candidate:
            free = float(np.mean(near.eigenvalues / (near.eigenvalues + amounts[i])))
            return Candidate(scores[i], kernel, epsilon, amounts[i], errors[i], free, terms[:, i])

        exact = candidate(0) if near.eigenvalues.min() > 100 * amounts[0] else None
        return candidate(int(np.argmin(scores)))._replace(exact=exact)

    def best(self) -> Candidate:
        """The best candidate of all the kernels, with the best exact one that was met."""
        assert self.usual is not None
        met = [self.usual]

        def along(kernel: AbstractKernel) -> Callable[[float], Candidate]:
            def at(t: float) -> Candidate:
                met.append(self.score(kernel, 2**t / self.spacing))
                return met[-1]

            return at

        found = [self.usual]
        if self.gappy:
            found = [_descend(along(_MEMBRANE), _SHARP, _SHARP, 9, (1,), self.usual)[1]]
            found.append(along(_FRACTAL)(_SHARP))
        found += [_descend(along(kernel), low, t, high)[1] for kernel, low, t, high in _KERNELS]
        exact = min((c.exact for c in met if c.exact), key=lambda c: c.score, default=None)
        return min(found, key=lambda c: c.score)._replace(exact=exact)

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


def _log_error(parts: np.ndarray, shares: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the RMS error, and independent terms that add up to its sampling error.

    With the parts' `shares` of the data, each part's own logarithm counts too, so that the few
    roughest patches do not choose for all the others.
    """
    total = parts.sum(axis=0)
    if shares is None:
        return np.log(total) / 2, parts / total / 2
    local = np.log(parts / shares[:, None] + 0.01 * total)
    return (np.log(total) + shares @ local) / 4, parts / total / 4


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
