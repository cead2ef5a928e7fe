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
    environment, start = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder)}, time.monotonic()
    subprocess.run(command, shell=True, cwd=folder, env=environment, check=True)
    return time.monotonic() - start


def error(cells: np.ndarray, held: np.ndarray) -> float:
    heights = cells[np.lexsort(cells[:, 1::-1].T), 2].reshape(601, 601)
    ticks = [np.linspace(column.min(), column.max(), 601) for column in cells.T[:2]]
    grid = RegularGridInterpolator(ticks, heights, bounds_error=False, fill_value=None)
    return float(np.sqrt(np.mean((grid(held[:, :2]) - held[:, 2]) ** 2)))


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    table = np.loadtxt(sys.argv[1])
    held = np.random.default_rng(0).permutation(len(table)) % 10 == 0
    own = f"{sys.executable} -m rbfx interpolate ship.xyz --grid 601x601 --bounds 245,255,20,30"
    region = "-R245/255/20/30 -I1m"
    peer = f"gmt blockmedian ship.xyz {region} | gmt surface {region} -Ggrid.nc"
    print("| | first (s) | second (s) | error |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        np.savetxt((folder := Path(name)) / "ship.xyz", table[~held], "%.10g")
        for label, command, separator, header in (
            ("rbfx", f"{own} -o grid.txt", ",", 1),
            ("GMT", f"{peer} && gmt grd2xyz grid.nc > grid.txt", None, 0),
        ):
            times = [f"{run(command, folder):.1f}" for _ in range(2)]
            cells = np.loadtxt(folder / "grid.txt", delimiter=separator, skiprows=header)
            print("|", " | ".join([label, *times, f"{error(cells, table[held]):.1f}"]), "|")


if __name__ == "__main__":
    main()
