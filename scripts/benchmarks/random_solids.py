"""How often random combinations of all the shapes get cells, and how right their volumes are.

python scripts/benchmarks/random_solids.py [count] [first seed]

The reference counts four million Sobol points, which is right to about 0.02%.
"""

import sys
import time

import numpy as np
from scipy.stats import qmc
from weights import library

from rbfx._geometry.nodes.found import find_mesh
from rbfx._pde.galerkin.elements import make_elements

rbfx = library()
SPACING = 0.15


def profile(rng: np.random.Generator) -> "rbfx.AbstractDomain":
    if rng.random() < 0.3:
        return rbfx.Box((-0.5, -0.3), (0.5, 0.3)) | rbfx.Ball((0.5, 0), 0.3)
    count = rng.integers(3, 7)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.2, 0.2, count)) / count
    return rbfx.Polygon(rng.uniform(0.4, 0.7, (count, 1)) * np.c_[np.cos(angles), np.sin(angles)])


def shape(rng: np.random.Generator) -> "rbfx.AbstractDomain":
    sizes = rng.uniform(0.3, 0.7, 3)
    centred = [
        lambda: rbfx.Box(-sizes, sizes),
        lambda: rbfx.Ball((0, 0, 0), sizes[0] + 0.1),
        lambda: rbfx.Cylinder(-sizes, sizes, rng.uniform(0.15, 0.5)),
        lambda: rbfx.extrude(profile(rng), 2 * sizes[0]).translated((0, 0, -sizes[0])),
        lambda: rbfx.revolve(rbfx.Ball((sizes[0] + 0.1, 0), rng.uniform(0.15, 0.35))),
        lambda: rbfx.revolve(profile(rng) & rbfx.Box((0, -1), (1, 1))),
    ][rng.integers(6)]()
    turned = (
        centred.rotated(rng.uniform(0, 3), rng.normal(size=3)) if rng.random() < 0.6 else centred
    )
    return turned.translated(rng.uniform(-0.4, 0.4, 3))


def sampled_volume(domain: "rbfx.AbstractDomain", power: int) -> float:
    lower, upper = domain.bounds
    points = lower + (upper - lower) * qmc.Sobol(3, rng=0).random_base2(power)
    return float(np.prod((upper - lower).clip(0)) * domain.inside(points).mean())


def solid(seed: int) -> "rbfx.AbstractDomain":
    """Two or three shapes, of which at least about 60 nodes' worth is left."""
    rng = np.random.default_rng(seed)
    while True:
        domain = shape(rng)
        for _ in range(rng.integers(1, 3)):
            combine = [domain.__or__, domain.__sub__, domain.__and__][rng.choice([0, 0, 1, 1, 2])]
            domain = combine(shape(rng))
        if sampled_volume(domain, 12) > 0.2:
            return domain


def volume(domain: "rbfx.AbstractDomain") -> float:
    mesh, failure = find_mesh(rbfx.scatter_nodes(domain, SPACING))
    if mesh is None:
        raise ValueError(failure)
    return sum(float(part.dx.sum()) for part in make_elements(mesh, 2, 3).quadratures.interior)


def main(count: int = 100, first: int = 0) -> None:
    errors = []
    for seed in range(first, first + count):
        domain = solid(seed)
        start = time.perf_counter()
        try:
            found = volume(domain)
        except ValueError as error:
            print(f"{seed}: refused in {time.perf_counter() - start:.1f} s. {error}", flush=True)
            continue
        seconds = time.perf_counter() - start
        errors.append(abs(found / sampled_volume(domain, 22) - 1))
        print(f"{seed}: the volume is off by {errors[-1]:.1e}, in {seconds:.1f} s", flush=True)
    worst = max(errors, default=np.nan)
    print(f"{len(errors)} of {count} have cells, and the worst volume is off by {worst:.1e}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
