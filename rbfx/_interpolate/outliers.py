"""Suspect readings: those that are far from what their neighbours say.

A quick pass finds the readings that stand out among their neighbours. Each is then kriged from the
other readings, and cleared if its error is not far above the usual ones there. Those that are
cleared speak for the rest in the next round, so the flanks of a real peak clear its top.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.types import Indices, Lengths, Mask, Points, Rows, Values
from .._stencil.neighbours import nearest
from .._stencil.system import square_norm
from .._stencil.trees import SearchTree, rough_tree
from .quick_kriging import NEIGHBOURS, SAMPLE, guess_at

# In the quick pass: a multiple of the upper quartile of the neighbours' distances from the median.
_FAR = 3.0
# In standard deviations of the errors around the reading, and of errors anywhere.
_SUSPECT = 8.0
# An error below this share of the values' standard deviation spoils nothing.
_HARMLESS = 0.25


def _ranked(table: Float[Values, "_ size"], share: float) -> Lengths:
    """A quantile of each row. Sorting such short rows is far quicker than NumPy's own."""
    return np.sort(table)[:, round(share * NEIGHBOURS) - 1]


def _standardised_errors(tree: SearchTree, known: Lengths, rows: Rows) -> Lengths:
    """Of these rows, when each is left out."""
    guess = guess_at(tree, tree.points[rows], skip=1)
    return (known[rows] - guess.of(known)) / guess.deviations


def _error_quantile(tree: SearchTree, known: Lengths, share: float) -> float:
    """Of the standardised errors in a sample. That goes by value, so the rows' order has no say."""
    sample = np.argsort(known, kind="stable")[:: 1 + len(known) // SAMPLE]
    return float(np.quantile(abs(_standardised_errors(tree, known, sample)), share))


def _first_suspects(tree: SearchTree, near: Indices, nearness: Lengths, values: Lengths) -> Mask:
    """Those far from their neighbours' median; and on a slope, which hides them, from kriging."""
    medians = np.sort(values[near])[:, NEIGHBOURS // 2 - 1 : NEIGHBOURS // 2 + 1].mean(axis=1)
    spreads = _ranked(abs(values[near] - medians[:, None]), 0.75)
    distances = abs(values - medians) * nearness
    suspect = distances > _FAR * spreads + 1e-12
    rows = np.flatnonzero(distances > max(_HARMLESS * values[~suspect].std(), 1e-12))
    errors = np.zeros(len(values))
    errors[rows] = abs(_standardised_errors(tree, values, rows)) * nearness[rows]
    # An outlier raises its neighbours' errors too, and those must stay to judge it.
    is_worst = errors > errors[near].max(axis=1)
    return suspect | (is_worst & (errors > _SUSPECT * _error_quantile(tree, values, 0.68)))


def _still_suspect(points: Points, values: Lengths, certainty: Lengths, suspect: Mask) -> Mask:
    """The suspects that the other readings do not clear."""
    known = values[~suspect]
    # Where nothing else varies, as with a few ones among zeros, the suspects are the signal.
    if len(known) <= NEIGHBOURS or np.ptp(known) == 0:
        return np.zeros(len(values), bool)
    tree = rough_tree(points[~suspect])
    guess = guess_at(tree, points[suspect], skip=0)
    neighbours, places = np.unique(guess.near, return_inverse=True)
    squares = np.square(_standardised_errors(tree, known, neighbours))
    around = np.sqrt(squares[places.reshape(guess.near.shape)].mean(axis=1))
    anywhere = _error_quantile(tree, known, 0.95) / 2
    usual = np.maximum(around, anywhere) * guess.deviations
    errors = abs(values[suspect] - guess.of(known)) * certainty[suspect]
    remaining = suspect.copy()
    remaining[suspect] = errors > np.maximum(_SUSPECT * usual, _HARMLESS * known.std())
    return remaining


def find_outliers(
    points: Points, columns: Float[np.ndarray, "_ columns"], weights: Lengths
) -> Bool[np.ndarray, "_ columns"]:
    """The suspect readings of each column."""
    found = np.zeros(columns.shape, bool)
    if len(points) <= NEIGHBOURS + 1:
        return found
    tree = rough_tree(points)
    near = nearest(tree, points, NEIGHBOURS + 1)[:, 1:]
    # A reading that is more remote than its neighbours are may differ by more.
    reach = square_norm(points[near[:, -1]] - points)
    usual_reach = _ranked(reach[near], 0.5)
    nearness = np.divide(usual_reach, reach, out=np.ones(len(reach)), where=reach > usual_reach)
    # So may one that was declared noisy.
    certainty = np.sqrt(np.minimum(weights / np.median(weights), 1.0))
    for number, values in enumerate(columns.T):
        values = values / (abs(values).max() or 1.0)
        suspect = _first_suspects(tree, near, nearness, values)
        while suspect.any():
            remaining = _still_suspect(points, values, certainty, suspect)
            if np.array_equal(remaining, suspect):
                break
            suspect = remaining
        found[:, number] = suspect
    return found
