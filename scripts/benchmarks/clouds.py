"""Node sets that no training family makes, and Poisson problems on them, by collocation."""

import functools

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu
from scipy.stats import qmc

import rbfx
from rbfx._core.basis import for_operators
from rbfx._pde.collocation.space import Roles, make_scaffold


def solutions(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Six smooth functions at the points, one a column, and their Laplacians."""
    d, wave, rate = (
        x.shape[1],
        np.array([5, 3, 2])[: x.shape[1]],
        np.array([1, 2, -1])[: x.shape[1]],
    )
    near, far = ((x - 0.4) ** 2).sum(axis=1), ((x - 0.6) ** 2).sum(axis=1)
    pairs = [
        (u := np.sin(x @ wave + 0.4), -(wave @ wave) * u),
        (u := np.exp(x @ rate), rate @ rate * u),
        (u := np.exp(-10 * near), (400 * near - 20 * d) * u),
        (u := 1 / (1 + 5 * far), 200 * far * u**3 - 10 * d * u**2),
        (u := np.sin(np.pi * x).prod(axis=1), -d * np.pi**2 * u),
    ]
    a, b = x[:, 0], x[:, 1] if d > 1 else 1.0
    pairs.append((u := np.sin(2 * np.pi * a * b), -4 * np.pi**2 * (a**2 * (d > 1) + b**2) * u))
    values, laplacians = zip(*pairs, strict=True)
    return np.stack(values, axis=1), np.stack(laplacians, axis=1)


def filling(family: str, side: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """About (side − 2)^d nodes inside the unit cube."""
    grid = (1 + np.indices((side - 2,) * dimension).reshape(dimension, -1).T) / (side - 1)
    jittered = grid + rng.uniform(-0.25, 0.25, grid.shape) / (side - 1)
    if family == "random":
        return rng.random(grid.shape)
    if family == "Halton":
        return qmc.Halton(dimension, rng=rng).random(len(grid))
    if family == "slivers":
        twins = jittered[rng.random(len(grid)) < 0.15]
        gaps = 10 ** rng.uniform(-2.5, -0.7, (len(twins), 1)) / side
        return np.vstack([jittered, twins + gaps * rng.uniform(-1, 1, twins.shape)])
    if family == "tracks":  # Twice as far apart as their nodes.
        lines, stops = round(side / 2**0.5), round(side * 2**0.5)
        along = (np.arange(stops) + rng.uniform(0.2, 0.8, (lines, 1))) / stops
        bend = 0.2 * np.sin(9 * along + rng.uniform(0, 6, (lines, 1)))
        return np.c_[along.ravel(), ((np.arange(lines)[:, None] + 0.5 + bend) / lines).ravel()]
    return grid if family == "grid" else jittered


class Problem:
    """Dirichlet walls on the unit cube; or, `insulated`, Neumann walls on a disc."""

    def __init__(
        self, family: str, side: int, seed: int, dimension: int = 2, insulated: bool = False
    ) -> None:
        rng = np.random.default_rng([seed, side])
        inner, none = filling(family, side, dimension, rng), np.zeros(0, int)
        if insulated:
            turn = 2 * np.pi * (np.arange(count := round(np.pi * side)) + rng.random()) / count
            normals = np.c_[np.cos(turn), np.sin(turn)]
            wall, inner = 0.5 + normals / 2, inner[np.hypot(*(inner - 0.5).T) < 0.5 - 0.3 / side]
        else:
            wall = np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1)
            wall, normals = wall[((wall == 0) | (wall == 1)).any(axis=1)], np.zeros((0, dimension))
        points, rim = np.vstack([wall, inner]), np.arange(len(wall))
        if family == "graded":  # Five times as fine in the middle as at the corners.
            points = (
                0.5
                + (points - 0.5) * (0.3 + 2 * np.linalg.norm(points - 0.5, axis=1))[:, None] / 1.5
            )
        roles = Roles(*((none, rim) if insulated else (rim, none)), normals, rim < 0)
        self.plan = make_scaffold(rbfx.Nodes(points, {"wall": rbfx.Boundary(rim)}), roles)

    def matrix(self, basis: rbfx.Basis) -> csr_array:
        """The Laplacian at the free nodes and then the flux conditions, over nodes and ghosts."""
        plan, (_, parents, normals, _) = self.plan, self.plan.roles
        slopes = list(map(rbfx.Derivative, range(plan.points.shape[1] if len(parents) else 0)))
        resolved = for_operators(basis, plan.points.shape[1], plan.count)
        rows = plan.rows([rbfx.Laplacian(), *slopes], plan.free, resolved)
        parts = rows.by_differential()
        flux = [sum(normals[:, [a]] * parts[d][parents] for a, d in enumerate(slopes))]
        weights = np.vstack([parts[rbfx.Laplacian()], *flux[: len(slopes)]])
        indices = np.vstack([rows.indices, rows.indices[parents]])
        starts = np.arange(len(weights) + 1) * resolved.size
        return csr_array(
            (weights.ravel(), indices.ravel(), starts), (len(weights), len(plan.points))
        )

    @functools.cached_property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """The solutions at nodes and ghosts, and the right-hand sides."""
        plan, (_, parents, normals, _) = self.plan, self.plan.roles
        values, laplacians = solutions(plan.points)
        slopes = np.imag(solutions(plan.points[parents] + 1e-20j * normals)[0]) / 1e-20
        return values, np.vstack([laplacians[plan.free], slopes])

    def errors(self, basis: rbfx.Basis) -> np.ndarray:
        """The RMS error of each solution. With insulated walls the operator is Δ − 10."""
        matrix, (values, sides), free = self.matrix(basis), self.data, len(self.plan.free)
        shift = 10.0 * (np.arange(len(sides)) < free) * (len(sides) > free)
        square = (matrix[:, self.plan.unknowns] - diags_array(shift)).tocsc()
        misses = splu(square).solve(sides - matrix @ values)[:free]
        return np.sqrt((misses**2).mean(axis=0))

    def grows(self, basis: rbfx.Basis) -> bool:
        """Whether the heat equation has a growing mode, from all of the eigenvalues."""
        a, n = self.matrix(basis)[:, self.plan.unknowns].toarray(), len(self.plan.free)
        rates = a[:n, :n] - a[:n, n:] @ np.linalg.solve(a[n:, n:], a[n:, :n])
        return bool(np.linalg.eigvals(rates).real.max() > 1e-4)
