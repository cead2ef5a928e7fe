"""Break a copy of the library in one place at a time, and check that a law notices.

    python scripts/mutate.py                  # every mutation
    python scripts/mutate.py multigrid mesh   # those whose names hold one of these words
    python scripts/mutate.py --check          # only that every text and law is still there

When the code under a mutation is rewritten, its name says what to break in the new code.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Mutation(NamedTuple):
    """One fault, and the law that must then fail.

    Attributes:
        name: The mathematics that is broken.
        file: The source file, within `rbfx`.
        right: A text that the file holds exactly once.
        wrong: What takes its place.
        law: The test, within `property_tests`, as pytest names it.
    """

    name: str
    file: str
    right: str
    wrong: str
    law: str


STENCILS = [
    Mutation(
        name="kernel: the series near r = 0 is taken at the wrong radius",
        file="_core/kernels.py",
        right="c * root_power(small, k)",
        wrong="c * root_power(1.001 * small, k)",
        law="test_kernels.py::test_the_form_in_r_squared_is_the_same_function",
    ),
    Mutation(
        name="stencil: the polynomial block is taken at slightly wrong nodes",
        file="_stencil/system.py",
        right="monomials(x, self.degree))(self.nodes)",
        wrong="monomials(x, self.degree))(1.000001 * self.nodes)",
        law="test_weights.py::test_polynomials_and_their_derivatives_are_exact",
    ),
    Mutation(
        name="stencil: the solve beyond 128 nodes is in single precision",
        file="_stencil/solvers.py",
        right="jnp.linalg.solve(matrix, ",
        wrong="jnp.linalg.solve(matrix.astype(jnp.float32), ",
        law="test_large_fits.py::test_one_large_stencil_is_scipys_spline",
    ),
    Mutation(
        name="shape: the distance features depend on the stencil's position",
        file="_shape/features.py",
        right="return gaps[:, 0]",
        wrong="return gaps[:, 0] + 1e-6 * stencil[0, 0]",
        law="test_shape.py::test_distance_features_are_the_gaps_wherever_the_stencil_lies",
    ),
    Mutation(
        name="shape: the cloud features depend on the stencil's orientation",
        file="_shape/features.py",
        right="[x * x for x in axes]",
        wrong="[x * x * (1 + k / 100) for k, x in enumerate(axes)]",
        law="test_shape.py::test_similar_stencils_have_equal_features_and_scaled_epsilon",
    ),
    Mutation(
        name="shape: the network's correction to log ε is halved",
        file="_shape/network.py",
        right="return guess + (output",
        wrong="return guess + 0.5 * (output",
        law="test_shape.py::test_the_network_alone_keeps_the_condition_in_the_band",
    ),
    Mutation(
        name="shape: the paper's loss jumps at a condition of 1e13",
        file="_shape/recipes.py",
        right="10 / 9 * jnp",
        wrong="jnp",
        law="test_shape.py::test_the_papers_loss_is_continuous",
    ),
    Mutation(
        name="shape: the guard stops after one step",
        file="_shape/guard.py",
        right="_MAX_STEPS = 40",
        wrong="_MAX_STEPS = 1",
        law="test_shape.py::test_the_guard_reaches_the_band_however_close_two_nodes_are",
    ),
]

INTERPOLATION = [
    Mutation(
        name="interpolation: under jit, repeated rows that agree count as separate readings",
        file="_interpolate/replicates.py",
        right="xp.where(_disagree(columns, node), 1,",
        wrong="xp.where(_disagree(columns, node) | (xp is not np), 1,",
        law="test_purity.py::test_jit_changes_no_interpolant",
    ),
    Mutation(
        name="interpolation: the likelihood's gradient misses the change of each prediction",
        file="_interpolate/likelihood.py",
        right="of_logs * terms.errors - lowered",
        wrong="-of_logs * terms.errors",
        law="test_model.py::test_the_gradient_is_that_of_the_likelihood",
    ),
    Mutation(
        name="interpolation: a patch's padding counts as more readings of its last node",
        file="_interpolate/fits.py",
        right="of_last = diagonal[-1] / (1 - copies * diagonal[-1] / of_copies)",
        wrong="of_last = diagonal[-1]",
        law="test_model.py::test_one_system_is_universal_kriging",
    ),
    Mutation(
        name="interpolation: a new reading's std has no noise",
        file="_interpolate/uncertainty.py",
        right="variance + noise * nugget",
        wrong="variance",
        law="test_model.py::test_the_intervals_hold_nine_readings_in_ten",
    ),
    Mutation(
        name="interpolation: one column's gap is every column's",
        file="_interpolate/screening.py",
        right="& ~np.isnan(values)",
        wrong="& ~np.isnan(values).any(axis=1, keepdims=True)",
        law="test_model.py::test_each_column_is_fitted_as_if_it_were_alone",
    ),
    Mutation(
        name="functionals: the errors' covariance leaves out the readings' noise",
        file="_interpolate/correlation.py",
        right="among[block] += np.diag(model.noise[used[block]])",
        wrong="among[block] += 0",
        law="test_functionals.py::test_simulations_have_the_covariance",
    ),
    Mutation(
        name="functionals: a slope's term in the fit has the wrong sign",
        file="_interpolate/hermite.py",
        right="(-2 * slope * axes)",
        wrong="(2 * slope * axes)",
        law="test_functionals.py::test_gradients_that_are_given_are_met",
    ),
]

SOLVERS = [
    Mutation(
        name="solution: a caller can change the ε of a cached space",
        file="_pde/solution.py",
        right="return self.space.stencils.choice.epsilon.copy()",
        wrong="return (e := self.space.stencils.choice.epsilon).setflags(write=True) or e",
        law="test_purity.py::test_no_result_depends_on_earlier_calls",
    ),
    Mutation(
        name="BDF2: the weight of the new slope is not (1 + ω)/(1 + 2ω)",
        file="_pde/solvers/bdf2.py",
        right="(1 + omega) / (1 + 2 * omega)",
        wrong="(1 + omega) / (1 + 2.01 * omega)",
        law="test_pde.py::test_bdf2_has_order_two_at_any_stiffness",
    ),
]

GALERKIN = [
    Mutation(
        name="Galerkin: the quadrature rule has its Jacobi weight at the wrong end",
        file="_pde/galerkin/lagrange.py",
        right="roots_jacobi(order, axis, 0)",
        wrong="roots_jacobi(order, 0, axis)",
        law="test_galerkin.py::test_cubics_are_solved_exactly",
    ),
    Mutation(
        name="Galerkin: a Neumann condition omits the tangential part of n·k∇u",
        file="_pde/galerkin/boundary_terms.py",
        right="in_imposed - in_slope[..., None] * normals",
        wrong="0 * in_imposed",
        law="test_galerkin.py::test_quadratics_are_solved_exactly_in_space",
    ),
    Mutation(
        name="Galerkin: the facets' weights in a dof's consistent flux do not sum to 1",
        file="_pde/galerkin/consistent_flux.py",
        right="fractions=areas / ",
        wrong="fractions=0.999999 * areas / ",
        law="test_galerkin.py::test_the_fluxes_balance_the_source_in_space",
    ),
    Mutation(
        name="Galerkin: the trial functions are not quite the test functions",
        file="_pde/galerkin/element_matrices.py",
        right="quadrature.weights, basis, basis)",
        wrong="quadrature.weights, basis, basis + 1e-4 * basis[::-1])",
        law="test_galerkin.py::test_a_source_and_a_probe_may_change_places_in_space",
    ),
    Mutation(
        name="Galerkin: a curved cell bends only nine tenths of the way to its arc",
        file="_pde/galerkin/curved_cells.py",
        right="kept_fraction[arc, None] * offsets",
        wrong="0.9 * kept_fraction[arc, None] * offsets",
        law="test_galerkin.py::test_curved_cells_have_the_area_and_the_length_of_a_hole",
    ),
    Mutation(
        name="Galerkin: the batches of a large matrix are summed with a wrong weight",
        file="_pde/galerkin/matrix.py",
        right="parts.pop(0) + parts.pop(0)",
        wrong="parts.pop(0) + 1.001 * parts.pop(0)",
        law="test_large_solves.py::test_the_weak_form_solves_cubics_exactly_on_many_nodes",
    ),
    Mutation(
        name="Galerkin: no gradient reaches the matrix's entries",
        file="_pde/galerkin/matrix.py",
        right="apply_matrices(matrices, prolongation",
        wrong="apply_matrices(jax.lax.stop_gradient(matrices), prolongation",
        law="test_gradients.py::test_gradients_in_coefficients_are_those_of_differences[weak]",
    ),
]

GEOMETRY = [
    Mutation(
        name="geometry: a point with any edge to its right counts as inside a polygon",
        file="_geometry/domains/polygon.py",
        right="return crossings % 2 == 1",
        wrong="return crossings > 0",
        law="test_geometry.py::test_a_polygon_contains_what_matplotlib_says",
    ),
    Mutation(
        name="geometry: the boundary's normals point inward",
        file="_geometry/nodes/scatter.py",
        right="outer.node[rows], outer.normals[rows])",
        wrong="outer.node[rows], -outer.normals[rows])",
        law="test_geometry.py::test_normals_point_outward",
    ),
    Mutation(
        name="geometry: a segment may cross a slit that is narrower than 1e-6",
        file="_geometry/domains/visibility.py",
        right="entries.distances[i] - obstacles.tolerance",
        wrong="entries.distances[i] - 1e-6",
        law="test_geometry.py::test_a_slit_at_any_angle_parts_its_two_sides",
    ),
    Mutation(
        name="mesh: a region takes the cells of the later ones too",
        file="_geometry/mesh/conform.py",
        right="np.flatnonzero(materials == number)",
        wrong="np.flatnonzero(materials >= number)",
        law="test_geometry.py::test_cells_of_regions_and_a_pocket_match_a_count_of_voxels",
    ),
    Mutation(
        name="mesh: a vertex that boundary recovery adds lies off its edge",
        file="_geometry/mesh/boundary_complex.py",
        right="[self.points, old.curves.on(old.curve, t)]",
        wrong="[self.points, old.curves.on(old.curve, t) * (1 + 1e-10)]",
        law="test_geometry.py::test_cells_have_the_area_and_the_edges_of_a_sawn_plate",
    ),
    Mutation(
        name="motion: the cells move a hundredth less than their nodes",
        file="_pde/galerkin/moved.py",
        right="steps = nodes.deformation.displacements(elements.points)",
        wrong="steps = 0.99 * nodes.deformation.displacements(elements.points)",
        law="test_motion.py::test_the_volume_grows_by_the_integral_of_the_normal_velocity",
    ),
    Mutation(
        name="surface: a height's polynomial is fitted in coordinates that keep a unit",
        file="_geometry/surface/heights.py",
        right="offsets = offsets / radii[:, None, None]",
        wrong="offsets = offsets / radii[:, None, None] ** 0.5",
        law="test_surfaces.py::test_a_rigid_motion_or_another_unit_changes_nothing",
    ),
]

SPARSE = [
    Mutation(
        name="sparse: the adjoint solve uses A in place of Aᵀ",
        file="_sparse/solver.py",
        right="transposed=not state.transposed",
        wrong="transposed=state.transposed",
        law="test_gradients.py::test_gradients_in_loads_satisfy_the_adjoint_identity[strong]",
    ),
    Mutation(
        name="sparse: a solve with Aᵀ does not undo the scaling of the rows",
        file="_sparse/accuracy.py",
        right="self.scale * solution if transposed else solution",
        wrong="solution",
        law="test_sparse_solver.py::test_lu_undoes_the_product",
    ),
    Mutation(
        name="sparse: a front's Schur complement is D + CA⁻¹B",
        file="_sparse/multifrontal.py",
        right="dgemm(-1.0, upper, lower",
        wrong="dgemm(1.0, upper, lower",
        law="test_large_solves.py::test_the_weak_form_solves_cubics_exactly_on_many_nodes[fronts]",
    ),
    Mutation(
        name="sparse: multigrid's cycle makes no coarse-grid correction",
        file="_sparse/cycle.py",
        right="out=fine.x, x=coarse.x)",
        wrong="out=fine.x, x=0 * coarse.x)",
        law="test_sparse_solver.py::test_multigrid_undoes_the_product_with_no_help_from_lu",
    ),
    Mutation(
        name="sparse: least squares scales the matrix and not the right-hand side",
        file="_sparse/least_squares.py",
        right="matrix = self._matrix\n        rhs = rhs / self._largest_entry",
        wrong="matrix = self._matrix",
        law="test_sparse_solver.py::test_a_rectangular_solve_is_the_pseudo_inverse",
    ),
]

MUTATIONS = STENCILS + INTERPOLATION + SOLVERS + GALERKIN + GEOMETRY + SPARSE


def occurrences(text: str, path: Path) -> int:
    return path.read_text(encoding="utf-8").count(text) if path.exists() else 0


def why_stale(mutation: Mutation) -> str | None:
    """What has changed so that the mutation no longer applies, if anything has."""
    count = occurrences(mutation.right, ROOT / "rbfx" / mutation.file)
    if count != 1:
        return f"rbfx/{mutation.file} holds {mutation.right!r} {count} times, and not once."
    module, test = mutation.law.split("::")
    function = test.split("[")[0]
    if not occurrences(f"def {function}(", ROOT / "property_tests" / module):
        return f"property_tests/{module} has no {function}."
    return None


def run_law(mutation: Mutation) -> subprocess.CompletedProcess[str]:
    """Run the mutation's law on a copy of the project that has the fault."""
    with tempfile.TemporaryDirectory() as folder:
        for name in "rbfx", "property_tests":
            shutil.copytree(ROOT / name, Path(folder, name))
        for name in "conftest.py", "pyproject.toml":
            shutil.copy(ROOT / name, folder)
        path = Path(folder, "rbfx", mutation.file)
        source = path.read_text(encoding="utf-8")
        path.write_text(source.replace(mutation.right, mutation.wrong), encoding="utf-8")
        options = ["-xq", "--tb=line", "--hypothesis-profile=unshrunk"]
        command = [sys.executable, "-m", "pytest", *options, f"property_tests/{mutation.law}"]
        environment = os.environ | {"PYTHONPATH": folder}
        return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def is_noticed(mutation: Mutation) -> bool:
    """Whether an assertion of the law fails. A crash may show only that `wrong` is out of date."""
    run = run_law(mutation)
    asserted = "AssertionError" in run.stdout or ": assert " in run.stdout
    noticed = run.returncode == 1 and asserted
    print(f"{'noticed' if noticed else 'NOT NOTICED':<12}{mutation.name}", flush=True)
    if not noticed:
        print(run.stdout[-2000:] + run.stderr[-2000:], flush=True)
    return noticed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", help="run the mutations whose names hold one of these")
    parser.add_argument("--check", action="store_true", help="check the texts, and run nothing")
    arguments = parser.parse_args()

    stale = [mutation for mutation in MUTATIONS if why_stale(mutation)]
    for mutation in stale:
        print(f"{mutation.name}\n    {why_stale(mutation)}")
    if stale:
        print(f"Point these {len(stale)} mutations at the code as it is now.")
        return 1
    if arguments.check:
        print(f"All {len(MUTATIONS)} mutations apply.")
        return 0

    words = arguments.words or [""]
    chosen = [mutation for mutation in MUTATIONS if any(word in mutation.name for word in words)]
    if not chosen:
        parser.error(f"No mutation's name holds any of {arguments.words}.")
    results = [is_noticed(mutation) for mutation in chosen]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
