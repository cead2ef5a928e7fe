"""Numbers that stand for "no reading", such as −9999.

A value is a *mark* if it has a customary form, is repeated, and lies well beyond all the other
values of its column. The more digits its form fixes, the smaller a gap rules out chance.
"""

import itertools

import numpy as np
from jaxtyping import Bool, Float


def _customary_marks() -> dict[float, float]:
    """Each mark, and the gap that it needs, in ranges of the other values."""
    gaps = {-999.25: 0.001, 32767.0: 0.01, -32767.0: 0.01, -32768.0: 0.01, 65535.0: 0.01}
    for whole, decimals, sign in itertools.product(range(1, 10), range(4), (1, -1)):
        digits = whole + decimals
        if digits > 1:
            gaps[sign * float(f"{'9' * whole}.{'9' * decimals}")] = 10.0 ** (2 - digits)
    return gaps | {float(np.float32(mark)): gap for mark, gap in gaps.items() if abs(mark) < 1e5}


_GAPS = _customary_marks()
# A number this large is a mark too, if it is the only one of its sign and dwarfs the others.
_HUGE = 1e20
_HUGE_GAP = 1e6


def find_marks(table: Float[np.ndarray, "rows entries"]) -> Bool[np.ndarray, "rows entries"]:
    """Which entries are marks. The table has NaN where an entry does not count."""
    found = np.zeros(table.shape, bool)
    ends = np.append(np.fmin.reduce(table, axis=0), np.fmax.reduce(table, axis=0))
    if not any(end in _GAPS or abs(end) >= _HUGE for end in ends.tolist()):
        return found
    huge = [np.unique(table[sign * table >= _HUGE]) for sign in (1, -1)]
    customary = [*_GAPS, *(numbers[0] for numbers in huge if len(numbers) == 1)]
    numbers, counts = np.unique(table[np.isin(table, customary)], return_counts=True)
    marks = numbers[counts > 1]
    others = np.where(np.isin(table, marks), np.nan, table)
    low = np.fmin.reduce(others, axis=0)
    high = np.fmax.reduce(others, axis=0)
    for mark in marks.tolist():
        gap = np.maximum(low - mark, mark - high)
        least = _GAPS[mark] * (high - low) if mark in _GAPS else _HUGE_GAP * np.fmax(high, -low)
        # Beside a single other value, it is the second level of a step or a mask.
        found |= (table == mark) & (gap > least) & (high > low)
    return found
