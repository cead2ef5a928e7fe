"""Grid a ship's soundings to 601 × 601 with the command, beside GMT's blockmedian and surface.

Usage: python scripts/benchmarks/gridding.py tut_ship.xyz
A tenth of the rows is held out, and the error is that of the grid there. It needs `gmt`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import RegularGridInterpolator


def run(command: str, folder: Path) -> float:
    """The command's time. rbfx keeps its compiled programs in the folder."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}
    start = time.monotonic()
    subprocess.run(command, shell=True, cwd=folder, env=environment, check=True)
    return time.monotonic() - start


def error(cells: np.ndarray, test: np.ndarray) -> float:
    """The RMS error at the rows (x, y, z) of `test`, of a grid that is given as such rows."""
    x, y, z = cells.T
    heights = z[np.lexsort((y, x))].reshape(601, 601)
    ticks = [np.linspace(x.min(), x.max(), 601), np.linspace(y.min(), y.max(), 601)]
    grid = RegularGridInterpolator(ticks, heights, bounds_error=False, fill_value=None)
    return float(np.sqrt(np.mean((grid(test[:, :2]) - test[:, 2]) ** 2)))


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    table = np.loadtxt(sys.argv[1])
    is_test = np.random.default_rng(0).permutation(len(table)) % 10 == 0
    ours = f"{sys.executable} -m rbfx interpolate ship.xyz --grid 601x601 --bounds 245,255,20,30"
    region = "-R245/255/20/30 -I1m"
    peer = f"gmt blockmedian ship.xyz {region} | gmt surface {region} -Ggrid.nc"
    print("| | first (s) | second (s) | error |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "ship.xyz", table[~is_test], "%.10g")
        for label, command, separator, header_rows in (
            ("rbfx", f"{ours} -o grid.txt", ",", 1),
            ("GMT", f"{peer} && gmt grd2xyz grid.nc > grid.txt", None, 0),
        ):
            first = run(command, folder)
            second = run(command, folder)
            cells = np.loadtxt(folder / "grid.txt", delimiter=separator, skiprows=header_rows)
            print(f"| {label} | {first:.1f} | {second:.1f} | {error(cells, table[is_test]):.1f} |")


if __name__ == "__main__":
    main()
