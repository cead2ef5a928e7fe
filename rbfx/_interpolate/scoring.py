"""The candidates for `smoothing="auto"`, and the one score that ranks them.

One eigendecomposition of a trial's kernel matrix gives its leave-one-out errors and its likelihood
for every amount of smoothing at once.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.kernels import AbstractKernel, Gaussian, Matern, TensionSpline
from .._runtime.machine import cores, in_parallel
from .._runtime.threads import with_settings
from .._runtime.types import Lengths, Points
from .levels import trend
from .methods import point_spacing
from .trials import Trials, covariances, make_trials

Candidate: TypeAlias = tuple[AbstractKernel, float]
"""A kernel with two derivatives, and its length scale 1 / ε in point spacings."""
# A membrane, a cone, and halfway from there to a thin plate; their tips are too small to show.
SPLINES: list[Candidate] = [
    (TensionSpline(power, 2.0**-k), 2.0**-6) for power, k in ((1.0, 8), (1.0, 14), (1.5, 20))
]
ROUGH = SPLINES[2]
CANDIDATES = SPLINES + [(Matern(nu), length) for nu in (1.5, 2.5) for length in (2.0, 8.0, 32.0)]
CANDIDATES += [(Gaussian(), length) for length in (4.0, 8.0, 16.0)]
# Smoothing, over the size of the kernel matrix. The first only keeps any system solvable.
_AMOUNTS = 10.0 ** np.arange(-13, 1.1, 0.2)
# What a fit that smooths must gain over one that does not, in the logarithm of the error.
_EXACT_LEAD, _FREE = 0.01, 0.999
# No trial's variance counts as less than this share of the mean, so flat parts decide nothing.
QUIETEST = 0.01
# The share of the errors in a score. They are noisy, and the likelihood takes the rest.
_ERRORS = 0.25
# Among clusters, a kernel that carries slopes overshoots where no trial looks. It must win by this.
_CAUTION = 0.03


class Problem(NamedTuple):
    """Nodes, their values less a plane, the weight of each, and the trials cut from them."""

    nodes: Points
    values: Float[np.ndarray, "nodes columns"]
    weights: Lengths
    spacing: float
    trials: tuple[Trials, ...]


def make_problem(nodes: Points, values: np.ndarray, weights: Lengths) -> Problem:
    rest, spacing = values - nodes @ trend(nodes, values), point_spacing(nodes)
    return Problem(nodes, rest, weights, spacing, make_trials(nodes))


class Scored(NamedTuple):
    """A kernel and an ε with their best smoothing.

    Attributes:
        score: About the logarithm of the error.
        error: The root-mean-square leave-one-out error near the data.
        freedom: The fit's degrees of freedom per node.
        noise: The smoothing over the size of the kernel matrix.
    """

    score: float
    kernel: AbstractKernel
    epsilon: float
    smoothing: float
    error: float
    freedom: float
    noise: float

    @property
    def exact(self) -> bool:
        """Whether the smoothing is there for solvability alone."""
        return bool(self.noise == _AMOUNTS[0] and self.freedom > _FREE)


def _diagonalised(
    problem: Problem, trials: Trials, matrices: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues, eigenvectors and the values' amplitudes, apart from the polynomials."""
    roots = np.sqrt(problem.weights[trials.stencils])[..., None]
    polynomials = roots * trials.polynomials(problem.nodes)
    rest = roots * np.linalg.qr(polynomials, "complete")[0][..., polynomials.shape[2] :]
    parts = in_parallel(np.linalg.eigh, np.array_split(rest.mT @ matrices @ rest, cores()))
    eigenvalues, vectors = (np.concatenate(part) for part in zip(*parts, strict=True))
    vectors = rest @ vectors
    return eigenvalues.clip(0), vectors, vectors.mT @ problem.values[trials.stencils]


def _outcomes(
    problem: Problem, trials: Trials, matrices: np.ndarray, amounts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each amount of smoothing: the error, the surprise and the freedom.

    The surprise is minus the restricted log-likelihood per node, with a variance for each trial.
    """
    eigenvalues, vectors, amplitudes = _diagonalised(problem, trials, matrices)
    inverse, tested = 1 / (eigenvalues[..., None] + amounts), vectors[:, : trials.tested]
    columns = np.moveaxis(amplitudes, 2, 0)[..., None]
    squares = sum(np.square(tested @ (inverse * column)) for column in columns)
    squares = squares / np.square(np.square(tested) @ inverse)
    weights = problem.weights[trials.stencils[:, : trials.tested]]
    error = np.sqrt(np.tensordot(weights, squares, 2) / weights.sum() + 1e-40)
    variances = np.mean(np.square(amplitudes).sum(2, keepdims=True) * inverse, axis=1)
    variances += QUIETEST * variances.mean(axis=0) + 1e-300
    surprise = (np.log(variances).mean(axis=0) - np.log(inverse).mean(axis=(0, 1))) / 2
    return error, surprise, np.mean(eigenvalues[..., None] * inverse, axis=(0, 1))


def score(problem: Problem, kernel: AbstractKernel, epsilon: float) -> Scored:
    """The candidate with its best smoothing."""
    matrices = [covariances(kernel, epsilon, t.squares(problem.nodes)) for t in problem.trials]
    amounts = _AMOUNTS * np.median(np.abs(matrices[0]).max(axis=(1, 2))) * len(matrices[0][0])
    pairs = zip(problem.trials, matrices, strict=True)
    outcomes = [_outcomes(problem, *pair, amounts) for pair in pairs]
    errors, surprise, freedom = outcomes[0]
    scores = _ERRORS * np.log([found[0] for found in outcomes]).mean(0) + (1 - _ERRORS) * surprise
    scores += _CAUTION * (len(outcomes) > 1 and all(kernel != cone for cone, _ in SPLINES[:2]))
    scores[0] -= _EXACT_LEAD * (freedom[0] > _FREE)
    i = np.argmin(scores)
    return Scored(scores[i], kernel, epsilon, amounts[i], errors[i], freedom[i], _AMOUNTS[i])


def freedoms(problem: Problem) -> np.ndarray:
    """For each column alone, the freedom of the likeliest fit with a rough kernel."""
    trials, (kernel, length) = problem.trials[0], ROUGH
    matrices = covariances(kernel, 1 / (length * problem.spacing), trials.squares(problem.nodes))
    rest = problem.values - problem.nodes @ trend(problem.nodes, problem.values)
    eigenvalues, _, amplitudes = _diagonalised(problem._replace(values=rest), trials, matrices)
    inverse = 1 / (eigenvalues[..., None] + _AMOUNTS * np.abs(matrices).max() * len(matrices[0]))
    variances = np.tensordot(np.square(amplitudes), inverse, ((0, 1), (0, 1)))
    best = np.argmin(np.log(variances + 1e-300) - np.log(inverse).mean(axis=(0, 1)), axis=1)
    return np.mean(eigenvalues[..., None] * inverse, axis=(0, 1))[best]


def best_candidate(problem: Problem, candidates: list[Candidate] = CANDIDATES) -> Scored:
    @with_settings
    def scored(candidate: Candidate) -> Scored:
        return score(problem, candidate[0], 1 / (candidate[1] * problem.spacing))

    found = in_parallel(scored, candidates)
    return min(found, key=lambda candidate: candidate.score)
