"""The stretch of space, aligned or slanted, under which the values are most likely."""

import numpy as np
from scipy.linalg import expm, expm_frechet

from .scoring import QUIETEST, Problem, Scored, score
from .trials import covariances

# The standard deviation of a prior on the logarithm of each stretch.
_PRIOR = 1.0
_STEPS = 25
# What a stretch must gain in the score: in any case, and for each of its unknowns per node.
_LEAST_GAIN, _CHANCE = 0.01, 5.0


def _surprise(problem: Problem, best: Scored, turn: np.ndarray, smoothing: float) -> tuple:
    """Minus the restricted log-likelihood, and its slopes in `turn` and log(smoothing)."""
    trials, nodes = problem.trials[0], problem.nodes
    squares, stencils = trials.squares(nodes @ turn), trials.stencils
    matrices = covariances(best.kernel, best.epsilon, squares)
    slopes = (covariances(best.kernel, best.epsilon, squares * (1 + 1e-6)) - matrices) / 1e-6
    noise = smoothing / problem.weights[stencils]
    noise += 1e-13 * np.abs(matrices).max() * len(noise.T)
    polynomials = trials.polynomials(nodes)
    rest = np.linalg.qr(polynomials, "complete")[0][..., polynomials.shape[2] :]
    inner = rest.mT @ (matrices + noise[..., None] * np.eye(len(noise.T))) @ rest
    precision, values = rest @ np.linalg.solve(inner, rest.mT), problem.values[stencils]
    pulls, modes = precision @ values, len(inner[0])
    misfits = np.abs(np.sum(pulls * values, axis=(1, 2)))  # Rounding may turn the sign.
    padded = misfits + QUIETEST * misfits.mean() + 1e-300
    surprise = np.sum(modes * np.log(padded) + np.linalg.slogdet(inner)[1]) / 2
    shares = modes * (1 / padded + QUIETEST * np.mean(1 / padded))
    by_entry = (precision - shares[:, None, None] * pulls @ pulls.mT) / 2
    pairs = by_entry * slopes / np.where(squares > 0, squares, 1.0)
    offsets = nodes[stencils] - nodes[stencils[:, :1]]
    moments = (offsets.mT @ (pairs.sum(2, keepdims=True) * offsets - pairs @ offsets)).sum(0)
    by_noise = np.sum(np.diagonal(by_entry, axis1=1, axis2=2) * noise)
    # Overlapping trials count a node more than once.
    once = len(np.unique(stencils)) / stencils.size
    return once * surprise, once * 4 * moments @ turn, once * by_noise


def _likeliest(problem: Problem, best: Scored, slanted: bool) -> np.ndarray:
    """A symmetric matrix by which to multiply the nodes; diagonal unless it may be `slanted`."""
    from scipy.optimize import minimize  # Slow to import, and the plain call does without it.

    dimension = problem.nodes.shape[1]
    free = np.ones((dimension, dimension)) if slanted else np.eye(dimension)

    def logarithm(x: np.ndarray) -> np.ndarray:
        square = x[1:].reshape(free.shape)
        return free * (square + square.T) / 2

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        log = logarithm(x)
        value, by_turn, by_noise = _surprise(
            problem, best, expm(log), best.smoothing * np.exp(x[0])
        )
        shape = (log - np.trace(log) / dimension * np.eye(dimension)) / _PRIOR
        by_log = expm_frechet(log, by_turn, compute_expm=False) + shape / _PRIOR
        gradient = np.append(by_noise, free * (by_log + by_log.T) / 2)
        count = len(problem.nodes)
        return (value + np.sum(shape**2) / 2) / count, gradient / count

    start = np.zeros(1 + free.size)
    bounds = [(-12.0, 12.0)] + [(-4.0, 4.0)] * free.size
    options = {"maxfun": _STEPS, "ftol": 1e-5}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    # Digits that mean nothing would reshuffle the next trials.
    return expm(logarithm(found.x.round(3)))


def better_stretch(problem: Problem, best: Scored) -> np.ndarray | None:
    """A matrix for the nodes that lowers the score by more than chance would, if there is one."""
    dimension = problem.nodes.shape[1]
    # A few extreme values would set the direction by themselves.
    low, high = np.quantile(problem.values, [0.02, 0.98], axis=0)
    margin = (high - low) / 4
    problem = problem._replace(values=problem.values.clip(low - margin, high + margin))
    before, slanted = score(problem, best.kernel, best.epsilon), dimension <= 3
    stretch = _likeliest(problem, before, slanted)
    after = score(problem._replace(nodes=problem.nodes @ stretch), best.kernel, best.epsilon)
    unknowns = (dimension * (dimension + 1) // 2 if slanted else dimension) - 1
    chance = _CHANCE * unknowns / len(np.unique(problem.trials[0].stencils))
    return stretch if after.score < before.score - max(chance, _LEAST_GAIN) else None
