"""Cells for 30 machined parts: rbfx's own from their triangles, and Netgen's from their STEP files.

python scripts/benchmarks/cad_parts.py [count] [first seed]

The parts have fillets, chamfers, bores and fins that are far smaller than the spacing.
"""

import functools
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from netgen import occ
from weights import library

from rbfx._pde.galerkin.elements import make_elements
from rbfx._pde.topology import require_mesh

rbfx = library()
SPACING = 4.0
Random = Callable[[float, float], float]


def drilled_plate(between: Random) -> Any:
    plate = occ.Box((0, 0, 0), (50, 30, between(2, 8)))
    plate = plate.MakeFillet([edge for edge in plate.edges if edge.start.z != edge.end.z], 3)
    for x in 10, 25, 40:
        plate -= occ.Cylinder((x, between(8, 22), -1), occ.Z, between(0.6, 5), 12)
    return plate


def heat_sink(between: Random) -> Any:
    sink = occ.Box((0, 0, 0), (30, 20, 4))
    thickness = between(0.4, 1.5)
    for x in 4, 15, 26:
        sink += occ.Box((x, 0, 3), (x + thickness, 20, between(10, 18)))
    return sink


def flange(between: Random) -> Any:
    disc = occ.Cylinder((0, 0, 0), occ.Z, 20, between(3, 6))
    disc = disc.MakeChamfer(disc.faces.Max(occ.Z).edges, between(0.3, 1))
    part = disc + occ.Cylinder((0, 0, 1), occ.Z, 10, 14)
    for angle in np.pi / 2 * np.arange(4):
        part -= occ.Cylinder((15 * np.cos(angle), 15 * np.sin(angle), -1), occ.Z, 1.5, 20)
    return part - occ.Cylinder((0, 0, -1), occ.Z, between(5, 9), 20)


def housing(between: Random) -> Any:
    wall = between(1, 3)
    pocket = occ.Box((wall, wall, wall), (30 - wall, 20 - wall, 30))
    part = occ.Box((0, 0, 0), (30, 20, 12)) - pocket.MakeFillet(pocket.edges, between(0.8, 3))
    return part - occ.Cylinder((-1, 10, 7.5), occ.X, between(1, 2), 8)


def pipe_tee(between: Random) -> Any:
    branch = between(4, 7)
    outer = occ.Cylinder((-20, 0, 0), occ.X, 8, 40) + occ.Cylinder((0, 0, 0), occ.Z, branch, 18)
    wall = between(1, 2.5)
    outer -= occ.Cylinder((-21, 0, 0), occ.X, 8 - wall, 42)
    return outer - occ.Cylinder((0, 0, 0), occ.Z, branch - wall, 20)


def keyed_shaft(between: Random) -> Any:
    shaft = occ.Cylinder((0, 0, 0), occ.X, 7, 30) + occ.Cylinder((29, 0, 0), occ.X, 10, 15)
    half_width = between(1, 3)
    shaft -= occ.Box((5, -half_width, between(3, 5.5)), (22, half_width, 9))
    return shaft - occ.Cylinder((37, -12, 0), occ.Y, between(0.5, 2), 24)


KINDS = [drilled_plate, heat_sink, flange, housing, pipe_tee, keyed_shaft]


def own_nodes(path: Path) -> "rbfx.Nodes":
    return rbfx.scatter_nodes(rbfx.read_surface(path), SPACING)


def outcome(make: Callable[[Path], "rbfx.Nodes"], path: Path, volume: float) -> str:
    start = time.perf_counter()
    try:
        nodes = make(path)
        elements = make_elements(require_mesh(nodes, "This"), 2, 3)
    except ValueError:
        return f"refused in {time.perf_counter() - start:.1f} s"
    error = sum(float(part.dx.sum()) for part in elements.quadratures.interior) / volume - 1
    return f"{len(nodes.points)} nodes, {error:+.2%}, {time.perf_counter() - start:.1f} s"


def main(count: int = 30, first: int = 0) -> None:
    print("| Part | From triangles | Netgen |")
    for seed in range(first, first + count):
        kind = KINDS[seed % len(KINDS)]
        part = kind(np.random.default_rng(seed).uniform)
        volume = sum(solid.mass for solid in part.solids)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "part.step")
            part.WriteStep(str(path))
            makers = own_nodes, functools.partial(rbfx.read_mesh, spacing=2 * SPACING)
            cells = [outcome(make, path, volume) for make in makers]
        print(f"| {kind.__name__} {seed} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
