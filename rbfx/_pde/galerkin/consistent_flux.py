"""The flux through each boundary, including what the equations of fixed columns leave over."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ..._runtime.tracing import scatter_add
from ..._runtime.types import Mask, Rows, Values
from ..space import WeakSpace


class Ledger(eqx.Module):
    """Shares out one component's leftovers, and sums them by boundary.

    Attributes:
        columns, shares: For each facet, its fixed columns and its share of each.
        members: Pairs of a boundary and a facet.
        pins: Pairs of a boundary and a fixed node that is on no such facet.
    """

    columns: Int[Values, "facets shapes"]
    shares: Float[Values, "facets shapes"]
    members: Int[Values, "2 members"]
    pins: Int[Values, "2 pins"]
    count: int = eqx.field(static=True)

    def __init__(self, space: WeakSpace, held: Mask, fixed: Rows) -> None:
        plan, boundaries = space.scaffold, sorted(space.nodes.boundaries.items())
        elements, none = plan.elements, np.zeros(0, int)
        dofs = elements.rim.dofs[:, elements.on_facet]
        self.columns = plan.columns_of(dofs) * held[:, None]
        areas = np.broadcast_to((elements.rim.sizes.sum(1) * held)[:, None], dofs.shape)
        totals = scatter_add(self.columns, areas, len(plan.own))
        self.shares = areas / (totals + (totals == 0))[self.columns]

        def pairs(lists: list[np.ndarray]) -> np.ndarray:
            owners = np.repeat(np.arange(len(lists)), [len(rows) for rows in lists])
            return np.stack([owners, np.concatenate([none, *lists])])

        self.members = pairs([elements.background.walls.get(name, none) for name, _ in boundaries])
        pins = pairs([boundary.indices for _, boundary in boundaries])
        self.pins = pins[:, (totals[pins[1]] == 0) & np.isin(pins[1], fixed)]
        self.count = len(boundaries)

    def totals(
        self, direct: Float[Values, " facets"], balance: Float[Values, " columns"]
    ) -> Float[Values, " boundaries"]:
        """From the flux that is integrated over each facet, and the columns' balance."""
        facets = direct - (self.shares * balance[self.columns]).sum(axis=1)
        (wall, facet), (owner, pin) = self.members, self.pins
        return scatter_add(wall, facets[facet], self.count) - scatter_add(
            owner, balance[pin], self.count
        )
