"""Strategies for the inputs that many laws take.

- Shapes of arrays are given, not drawn, since JAX compiles for each new one.
- A long array repeats a short drawn pattern, so that it is quick to draw and still shrinks.
- The simplest input, which Hypothesis tries first and shrinks towards, is a sound one.
- No strategy calls the library: checking its annotations draws from `random`, which Hypothesis
  forbids there. A domain is therefore drawn as a record of its measurements.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.stats import qmc

import rbfx

from .references import Polynomial, monomial_powers

# A drawn number is a whole step of its range. Hypothesis's floats favour values such as 1e-300,
# which would test underflow and not the law. Its integers are evenly spread up to this size.
_STEPS = 250
# A prime, so that the repeats of a pattern line up with no axis of an array.
PATTERN_LENGTH = 127


def between(simplest, other):
    """A number between two ends, which shrinks to the first."""
    return st.integers(0, _STEPS).map(lambda step: simplest + (other - simplest) * step / _STEPS)


def powers_of_ten(simplest, other):
    """10ᵖ for p between two ends."""
    return between(simplest, other).map(lambda power: 10.0**power)


def _words(shape):
    """An array of 16-bit integers, each of which shrinks to 0.

    They are drawn as one string of bytes. Were each a draw of its own, Hypothesis would spend half
    of its examples on copies of earlier ones with a single entry changed.
    """
    size = 2 * min(int(np.prod(shape)), PATTERN_LENGTH)
    strings = st.binary(min_size=size, max_size=size)
    return strings.map(lambda string: np.resize(np.frombuffer(string, ">i2").astype(int), shape))


def integer_arrays(shape, low, high):
    """An array of integers from low ≤ 0 to high ≥ 0, which shrinks to zeros."""
    return _words(shape).map(lambda words: low + (words - low) % (high - low + 1))


def numbers(shape, bound=3.0):
    """An array with entries in [−bound, bound], which shrinks to zeros."""
    return _words(shape).map(lambda words: bound * words / 2**15)


def rough_values(shape):
    """An array that shrinks to 1, −1, 1, ..., for laws that can spare no example on zeros."""
    return numbers(shape, 2.0).map(lambda drawn: np.resize([1.0, -1.0], shape) + drawn)


def patterns():
    """Values to repeat with `np.resize`, where the length is known only once there are nodes."""
    return rough_values(PATTERN_LENGTH)


def _spread_points(count, dimension):
    """Halton points, moved by fixed amounts so that no two distances tie."""
    halton = qmc.Halton(dimension, scramble=False).random(count)
    spacing = count ** (-1 / dimension)
    return halton + 0.2 * spacing * np.random.default_rng(0).random(halton.shape)


def clouds(count, dimension, reach=0.5):
    """Distinct points in the unit cube, which shrink to evenly spread ones.

    Each coordinate moves by a drawn amount of up to `reach`, and wraps round. At the default a
    point can lie anywhere, so there are close pairs and gaps as among uniformly random points.
    """
    moves = numbers((count, dimension), reach)
    return moves.map(lambda move: (_spread_points(count, dimension) + move) % 1)


def inner_points(count, dimension):
    """Points in [0.2, 0.8]ᵈ, which shrink to the middle."""
    return numbers((count, dimension), 0.3).map(lambda offsets: 0.5 + offsets)


STENCIL_FAMILIES = ("jittered", "packed", "halton", "random", "graded")


@st.composite
def _family_cloud(draw, family, side, dimension):
    """sideᵈ nodes like those that a grid, a mesher or a sampler makes."""
    count = side**dimension
    if family == "random":
        return draw(clouds(count, dimension))
    if family == "halton":
        return draw(clouds(count, dimension, reach=0.1 / side))
    lattice = np.indices((side,) * dimension, float).reshape(dimension, -1).T
    if family == "packed":  # Triangular in the plane, and body-centred in space.
        lattice[:, :-1] += lattice[:, -1:] % 2 / 2
        lattice[:, -1] *= np.sqrt(0.75 if dimension == 2 else 0.5)
    jitter = draw(between(0.1, 0.45)) * (2 * draw(clouds(count, dimension)) - 1)
    points = (lattice + jitter) / side
    if family == "graded":
        rates = 1.75 + draw(numbers(dimension, 1.25))
        return np.exp(rates * points)
    return points


@st.composite
def stencil_batches(draw, count, size, dimension, families=STENCIL_FAMILIES):
    """The nearest `size` nodes to `count` nodes of one cloud, each with its centre first."""
    side = int(np.ceil(max(count, 6 * size) ** (1 / dimension)))
    points = draw(_family_cloud(draw(st.sampled_from(families)), side, dimension))
    centres = np.linspace(0, len(points) - 1, count).astype(int)
    _, nearest = KDTree(points).query(points[centres], size)
    return points[nearest]


@st.composite
def orthogonal_matrices(draw, dimension):
    """A rotation exp(A − Aᵀ), perhaps with a reflection."""
    angles = np.triu(draw(numbers((dimension, dimension), np.pi)), 1)
    matrix = scipy.linalg.expm(angles - angles.T)
    matrix[0] *= draw(st.sampled_from([1, -1]))
    return matrix


@st.composite
def conductivities(draw, dimension, decades=(-2, 1)):
    """A symmetric matrix whose eigenvalues lie between these powers of ten."""
    low, high = decades
    powers = (low + high) / 2 + draw(numbers(dimension, (high - low) / 2))
    axes = draw(orthogonal_matrices(dimension))
    return axes @ np.diag(10**powers) @ axes.T


@st.composite
def polynomials(draw, degree, dimension):
    """A polynomial that shrinks to one with every term."""
    powers = monomial_powers(degree, dimension)
    return Polynomial(powers, draw(rough_values(len(powers))))


class Plate(NamedTuple):
    """A 1.2 × 1 plate with a slanted cut from its top, and perhaps a hole.

    Attributes:
        mouth: The x at which the cut starts.
        slant: How far along x it moves on its way down.
        bottom: The y at which it ends.
        width: Its width, from that of a hair to that of a slot.
        pointed: Whether it ends in a point.
        hole: The y of the hole's centre.
    """

    mouth: float
    slant: float
    bottom: float
    width: float
    pointed: bool
    hole: float | None

    def domain(self):
        end = [(self.mouth + self.slant, self.bottom)]
        if not self.pointed:
            end.append((self.mouth + self.slant + self.width, self.bottom))
        cut = rbfx.Polygon([(self.mouth, 1.1), *end, (self.mouth + self.width, 1.1)], names="cut")
        part = rbfx.Box((0, 0), (1.2, 1)) - cut
        if self.hole is None:
            return part
        return part - rbfx.Ball((0.95, self.hole), 0.14, name="hole")


def plates(hole=True):
    return st.builds(
        Plate,
        mouth=between(0.35, 0.5),
        slant=between(0.0, 0.1) | between(0.0, -0.1),
        bottom=between(0.6, 0.3),
        width=powers_of_ten(-0.9, -5),
        pointed=st.booleans(),
        hole=between(0.3, 0.7) if hole else st.none(),
    )


class Block(NamedTuple):
    """The unit cube less all that lies beyond one point, where three re-entrant edges meet."""

    corner: tuple[float, float, float]

    def domain(self):
        """Each face of the notch has the name of the cube's face with the same normal."""
        names = "xmax", "xmax", "ymax", "ymax", "zmax", "zmax"
        return rbfx.Box((0, 0, 0), (1, 1, 1)) - rbfx.Box(self.corner, (2, 2, 2), name=names)


def blocks():
    coordinate = between(0.5, 0.75)
    return st.builds(Block, corner=st.tuples(coordinate, coordinate, coordinate))
