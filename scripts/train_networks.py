"""Train the shipped networks again: python scripts/train_networks.py [imq-2d ...]

The seeds are fixed. All six take about a quarter of an hour on two cores.
"""

import argparse

import jax

import rbfx
from rbfx._polynomials import monomial_count
from rbfx._shape.learned import SHIPPED_KERNELS, shipped_path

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


def mix(dimension: int) -> dict[tuple[int, int], float]:
    """Each size with a low or a high degree in turn, and fewer samples of the costly sizes."""
    shares = {}
    for turn, size in enumerate(SIZES[dimension]):
        room = size - 1 if dimension == 1 else size / 1.4
        degrees = range(TOP_DEGREE[dimension] + 1)
        top = max(k for k in degrees if monomial_count(k, dimension) <= room)
        for degree in {0, top // 2, top} if dimension == 1 else {(0, top, top // 2, top)[turn % 4]}:
            shares[size, degree] = min(1.0, 40 / size)
    return shares | dict.fromkeys(COMMON[dimension], 4.0)


def main() -> None:
    jobs = {shipped_path(k, d).stem: (k, d) for k in SHIPPED_KERNELS for d in SIZES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(jobs)}; by default all")
    names = parser.parse_args().names or list(jobs)
    if unknown := set(names) - set(jobs):
        parser.error(f"no such network: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    for name in names:
        kind, dimension = jobs[name]
        network = rbfx.train(
            kind(),
            dimension=dimension,
            mix=mix(dimension),
            samples=SAMPLES[dimension],
            epochs=80,
            progress=True,
        )
        rbfx.save(shipped_path(kind, dimension), network)
        best = network.history.validation.argmin()
        print(f"{name}: {network.history.in_band[best]:.2%} of validation stencils in the band")


if __name__ == "__main__":
    main()
