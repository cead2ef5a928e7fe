"""Node sets that no training family makes, and Poisson problems on them, by collocation."""

import functools

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu
from scipy.stats import qmc

import rbfx
from rbfx._core.basis import for_operators
from rbfx._pde.collocation.space import make_dofs, rows_at
from rbfx._pde.problem.assignment import BoundaryRoles


def solutions(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Six smooth functions at the points, one a column, and their Laplacians."""
    dimension = x.shape[1]
    values = []
    laplacians = []

    wave = np.array([5, 3, 2])[:dimension]
    u = np.sin(x @ wave + 0.4)
    values.append(u)
    laplacians.append(-(wave @ wave) * u)

    rate = np.array([1, 2, -1])[:dimension]
    u = np.exp(x @ rate)
    values.append(u)
    laplacians.append(rate @ rate * u)

    square = ((x - 0.4) ** 2).sum(axis=1)
    u = np.exp(-10 * square)
    values.append(u)
    laplacians.append((400 * square - 20 * dimension) * u)

    square = ((x - 0.6) ** 2).sum(axis=1)
    u = 1 / (1 + 5 * square)
    values.append(u)
    laplacians.append(200 * square * u**3 - 10 * dimension * u**2)

    u = np.sin(np.pi * x).prod(axis=1)
    values.append(u)
    laplacians.append(-dimension * np.pi**2 * u)

    if dimension == 1:
        u = np.sin(2 * np.pi * x[:, 0])
        square = 1.0
    else:
        u = np.sin(2 * np.pi * x[:, 0] * x[:, 1])
        square = x[:, 0] ** 2 + x[:, 1] ** 2
    values.append(u)
    laplacians.append(-4 * np.pi**2 * square * u)
    return np.stack(values, axis=1), np.stack(laplacians, axis=1)


def interior_nodes(family: str, side: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """About (side − 2)^d nodes inside the unit cube."""
    grid = (1 + np.indices((side - 2,) * dimension).reshape(dimension, -1).T) / (side - 1)
    jittered = grid + rng.uniform(-0.25, 0.25, grid.shape) / (side - 1)
    if family == "random":
        return rng.random(grid.shape)
    if family == "Halton":
        return qmc.Halton(dimension, rng=rng).random(len(grid))
    if family == "slivers":  # Some nodes have a second one very close by.
        doubled = jittered[rng.random(len(grid)) < 0.15]
        gaps = 10 ** rng.uniform(-2.5, -0.7, (len(doubled), 1)) / side
        return np.vstack([jittered, doubled + gaps * rng.uniform(-1, 1, doubled.shape)])
    if family == "tracks":  # Twice as far apart as their nodes.
        tracks = round(side / 2**0.5)
        per_track = round(side * 2**0.5)
        x = (np.arange(per_track) + rng.uniform(0.2, 0.8, (tracks, 1))) / per_track
        bend = 0.2 * np.sin(9 * x + rng.uniform(0, 6, (tracks, 1)))
        y = (np.arange(tracks)[:, None] + 0.5 + bend) / tracks
        return np.column_stack([x.ravel(), y.ravel()])
    return grid if family == "grid" else jittered


class Problem:
    """Dirichlet conditions on the unit cube; or, if `insulated`, Neumann conditions on a disc."""

    def __init__(
        self, family: str, side: int, seed: int, dimension: int = 2, insulated: bool = False
    ) -> None:
        rng = np.random.default_rng([seed, side])
        interior = interior_nodes(family, side, dimension, rng)
        if insulated:
            count = round(np.pi * side)
            angles = 2 * np.pi * (np.arange(count) + rng.random()) / count
            normals = np.column_stack([np.cos(angles), np.sin(angles)])
            boundary = 0.5 + normals / 2
            radii = np.hypot(interior[:, 0] - 0.5, interior[:, 1] - 0.5)
            interior = interior[radii < 0.5 - 0.3 / side]
        else:
            grid = np.indices((side,) * dimension).reshape(dimension, -1).T / (side - 1)
            boundary = grid[((grid == 0) | (grid == 1)).any(axis=1)]
            normals = np.zeros((0, dimension))
        points = np.vstack([boundary, interior])
        if family == "graded":  # Five times as fine in the middle as at the corners.
            stretch = 0.3 + 2 * np.linalg.norm(points - 0.5, axis=1)
            points = 0.5 + (points - 0.5) * stretch[:, None] / 1.5

        self.set_nodes(points, np.arange(len(boundary)), normals if insulated else None)

    def set_nodes(
        self, points: np.ndarray, boundary: np.ndarray, normals: np.ndarray | None
    ) -> None:
        """With normals, the boundary is insulated."""
        self.neumann = boundary[:0] if normals is None else boundary
        self.normals = points[:0] if normals is None else normals
        roles = BoundaryRoles(
            dirichlet=np.setdiff1d(boundary, self.neumann),
            natural=self.neumann,
            normals=self.normals,
            asks_for_dirichlet=np.full(len(boundary), normals is None),
        )
        self.dofs = make_dofs(rbfx.Nodes(points, {"all": rbfx.Boundary(boundary)}), roles)
        self.free = np.delete(np.arange(len(points)), roles.dirichlet)
        self.unknowns = self.dofs.unknowns(roles.dirichlet)

    def matrix(self, basis: rbfx.Basis) -> csr_array:
        """The Laplacian at the free nodes and then the flux conditions, over nodes and ghosts."""
        dimension = self.dofs.points.shape[1]
        gradient = [rbfx.Derivative(axis) for axis in range(dimension)] if len(self.neumann) else []
        resolved = for_operators(basis, dimension, self.dofs.node_count)
        rows = rows_at(self.dofs, self.free, [rbfx.Laplacian(), *gradient], resolved)
        parts = rows.by_differential()
        weights = parts[rbfx.Laplacian()]
        if gradient:
            normal_derivative = sum(
                self.normals[:, [axis]] * parts[derivative][self.neumann]
                for axis, derivative in enumerate(gradient)
            )
            weights = np.vstack([weights, normal_derivative])
        indices = np.vstack([rows.indices, rows.indices[self.neumann]])
        starts = np.arange(len(weights) + 1) * resolved.size
        shape = (len(weights), len(self.dofs.points))
        return csr_array((weights.ravel(), indices.ravel(), starts), shape)

    @functools.cached_property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """The solutions at nodes and ghosts, and the right-hand sides."""
        values, laplacians = solutions(self.dofs.points)
        # A complex step along the normal gives the derivative to rounding.
        stepped, _ = solutions(self.dofs.points[self.neumann] + 1e-20j * self.normals)
        return values, np.vstack([laplacians[self.free], np.imag(stepped) / 1e-20])

    def errors(self, basis: rbfx.Basis) -> np.ndarray:
        """The RMS error of each solution. On the insulated disc the operator is Δ − 10."""
        matrix = self.matrix(basis)
        values, right_sides = self.data
        free = len(self.free)
        shift = np.zeros(len(right_sides))
        if len(self.neumann):
            shift[:free] = 10.0
        system = (matrix[:, self.unknowns] - diags_array(shift)).tocsc()
        errors = splu(system).solve(right_sides - matrix @ values)[:free]
        return np.sqrt((errors**2).mean(axis=0))

    def grows(self, basis: rbfx.Basis) -> bool:
        """Whether the heat equation has a growing mode, from all of the eigenvalues."""
        a = self.matrix(basis)[:, self.unknowns].toarray()
        n = len(self.free)
        # The Schur complement eliminates the ghosts by the flux conditions.
        rates = a[:n, :n] - a[:n, n:] @ np.linalg.solve(a[n:, n:], a[n:, :n])
        return bool(np.linalg.eigvals(rates).real.max() > 1e-4)
