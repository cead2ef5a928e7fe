"""What a system's principal part means for its space and its equations."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..problem.principal_part import PrincipalPart, check_elliptic, principal_part
from ..problem.problem import Problem
from ..topology import require_mesh
from .equations import Galerkin
from .locking import Locking, find_locking, make_pressure_projection
from .space import Enrichment, GalerkinSpace


class System(NamedTuple):
    """`part` is None unless the first d > 1 components could be a vector."""

    part: PrincipalPart | None
    locking: Locking
    enrichment: Enrichment

    def fitted(self, equations: Galerkin, space: GalerkinSpace) -> Galerkin:
        """The equations, checked to suit nodal elements, and with any pressure projected."""
        form = equations.nonlinear_form
        if self.part is None or form is None or form.cells is None:
            return equations
        if equations.has_constant_jacobian:
            check_elliptic(
                np.asarray(self.part.stand_in().at(space.elements.mesh, np.arange(1))[0])
            )
        if not self.locking.volumetric:
            return equations
        projection = make_pressure_projection(self.part, space.elements)
        form = dataclasses.replace(
            form, cells=dataclasses.replace(form.cells, projection=projection)
        )
        return dataclasses.replace(equations, nonlinear_form=form)


def inspect_system(problem: Problem, task: str) -> System:
    dimension = problem.nodes.dimension
    if problem.is_on_surface or len(problem.shape) != 1 or not 1 < dimension <= problem.shape[0]:
        return System(None, Locking(), Enrichment())
    arguments = problem.operator, problem.shape[0], dimension, problem.timed
    part = problem.memo.get(PrincipalPart, lambda: principal_part(*arguments))
    locking = find_locking(part, require_mesh(problem.nodes, task))
    enrichment = Enrichment(
        everywhere=any(locking),
        boundaries=problem.symmetry_planes,
        extra_degree=1 if locking.bending else 0,
    )
    return System(part, locking, enrichment)
