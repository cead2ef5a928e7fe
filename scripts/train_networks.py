"""Train the shipped networks again: python scripts/train_networks.py [imq-2d ...]

The seeds are fixed. All nine take about an hour on two cores.
"""

import argparse

import jax

import rbfx
from rbfx._core.polynomials import monomial_count, operator_defaults
from rbfx._shape.learned import SHIPPED_KERNELS, shipped_path
from rbfx._shape.training import Mix

# Each table is by dimension.
SAMPLES = {1: 120_000, 2: 240_000, 3: 120_000}
# The sizes between which each network interpolates, and its highest degree.
SIZES = {
    1: [*range(3, 17), 18, 20],
    2: [*range(5, 17), 18, 20, 21, 22, 25, 28, 30, 33, 36, 37, 42, 45, 50, 56, 64, 75],
    3: [8, 10, 12, 16, 21, 24, 27, 30, 35, 36, 50, 56, 60, 70, 84, 100],
}
TOP_DEGREE = {1: 7, 2: 7, 3: 5}
# The paper's bases, the defaults and other common choices get more of the samples.
COMMON = {
    1: [(5, 0), (7, 0), (10, 0), (10, 4), (9, 4)],
    2: [(9, 0), (9, 2), (13, 2), (21, 3), (30, 4)],
    3: [(20, 2), (40, 3), (44, 3)],
}
# For the blend, the sizes of each degree. The first is the default, and gets more of the samples.
BLENDS = {
    1: {
        2: [6, 4, 5, 9, 20],
        3: [8, 5, 7, 14],
        4: [9, 6, 7, 10, 13, 20],
        5: [12, 7, 9, 17],
        6: [14, 8, 11],
        7: [16, 9, 12, 20],
    },
    2: {
        2: [12, 7, 9, 15, 21, 30, 50],
        3: [20, 11, 15, 25, 30, 42, 75],
        4: [30, 16, 21, 25, 36, 45, 60],
        5: [42, 24, 31, 56],
        6: [56, 31, 43, 70],
        7: [72, 40, 55],
    },
    3: {
        2: [20, 11, 15, 30, 44, 70],
        3: [44, 22, 30, 36, 60],
        4: [70, 38, 52, 90],
        5: [100, 60, 80],
    },
}
BLEND_SAMPLES = {1: 800_000, 2: 1_200_000, 3: 500_000}


def blend_mix(dimension: int) -> Mix:
    """The blend's bases, with fewer samples of the costly sizes, and most of the default."""
    mix = {}
    for degree, sizes in BLENDS[dimension].items():
        for size in sizes:
            mix[size, degree] = min(1.0, 25 / size) * (3 if size == sizes[0] else 1)
    default = operator_defaults(dimension)
    mix[default.size, default.degree] = 8.0
    return mix


def band_mix(dimension: int) -> Mix:
    """The other kernels' bases, with fewer samples of the costly sizes."""
    mix = {}
    for index, size in enumerate(SIZES[dimension]):
        most_monomials = size - 1 if dimension == 1 else size / 1.4
        allowed = range(TOP_DEGREE[dimension] + 1)
        top = max(k for k in allowed if monomial_count(k, dimension) <= most_monomials)
        # In 1-D each size takes three degrees. Elsewhere it takes one, low and high alternately.
        alternating = (0, top, top // 2, top)
        degrees = {0, top // 2, top} if dimension == 1 else {alternating[index % 4]}
        for degree in degrees:
            mix[size, degree] = min(1.0, 40 / size)
    return mix | dict.fromkeys(COMMON[dimension], 4.0)


def train(kind: type[rbfx.AbstractKernel], dimension: int) -> rbfx.Network:
    is_blend = kind is rbfx.SplineBlend
    return rbfx.train(
        kind(),
        dimension=dimension,
        mix=blend_mix(dimension) if is_blend else band_mix(dimension),
        samples=BLEND_SAMPLES[dimension] if is_blend else SAMPLES[dimension],
        epochs=10 if is_blend else 80,
        progress=True,
    )


def main() -> None:
    jobs = {shipped_path(kind, d).stem: (kind, d) for kind in SHIPPED_KERNELS for d in SIZES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(jobs)}; by default all")
    names = parser.parse_args().names or list(jobs)
    unknown = set(names) - set(jobs)
    if unknown:
        parser.error(f"no such network: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in names:
        kind, dimension = jobs[name]
        network = train(kind, dimension)
        rbfx.save(shipped_path(kind, dimension), network)
        best = network.history.validation.argmin()
        print(f"{name}: {network.history.in_band[best]:.2%} of validation stencils in the band")


if __name__ == "__main__":
    main()
