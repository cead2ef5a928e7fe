"""Laws: properties that hold for every input, checked on inputs that Hypothesis draws.

A law draws the points, values, coefficients and shapes themselves, so that a failure shrinks to a
small case. `strategies.py` has the strategies that several modules use, and `references.py` the
exact solutions. `scripts/mutate.py` breaks the library on purpose, to show that the laws notice.
"""
