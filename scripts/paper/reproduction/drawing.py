"""The common look of all the figures."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_LABELS = {
    "nn": "shipped network",
    "nn_retrained": "retrained network",
    "nn_printed": "printed recipe",
    "nn_degree2": "shipped, degree 2",
    "nn_size=5": "shipped, 5 nodes",
    "nn_size=7": "shipped, 7 nodes",
    "hardy": "Hardy",
    "franke": "Franke",
    "modified_franke": "modified Franke",
    "fdm": "FDM",
    "fem": "FEM",
}
_COLOURS = {
    "nn": "C0",
    "nn_retrained": "C9",
    "nn_printed": "C3",
    "nn_degree2": "C2",
    "nn_size=5": "C1",
    "nn_size=7": "C2",
    "fdm": "C6",
    "fem": "C7",
    "hardy": "C1",
    "franke": "C4",
    "modified_franke": "C5",
    "eps=1": "C8",
    "eps=5": "C5",
    "eps=10": "C1",
    "eps=100": "C4",
    "eps=1000": "C7",
}


def style(method: str) -> dict[str, Any]:
    """A method's label, colour and line: solid for the networks and dashed for the rest."""
    return {
        "label": _LABELS.get(method, method.replace("eps=", "ε = ")),
        "color": _COLOURS[method],
        "linestyle": "-" if method.startswith("nn") else "--",
        "linewidth": 3.5 if method == "nn" else 1.3,  # The retrained network lies on top of it.
    }


def shade_band(panel: Axes) -> None:
    """Mark the band on a panel of conditions."""
    panel.axhspan(1e10, 1e12, color="0.88", label="band", zorder=0)


@contextlib.contextmanager
def panels(folder: Path, name: str, columns: int, rows: int = 1) -> Iterator[list[Axes]]:
    """Yield the panels of a figure, then give it one legend and save it."""
    figure = Figure(figsize=(4 * columns + 1.8, 3.4 * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    yield grid
    entries = {}
    for panel in grid:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries, loc="outside right center", frameon=False)
    figure.savefig(folder / "figures" / f"{name}.png", dpi=90)
