"""Reading a long table, beside pandas. Each time and peak is that of a fresh process."""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from harness import measure, report


def write(path: Path, rows: int, kind: str) -> None:
    rng = np.random.default_rng(0)
    with open(path, "w") as file:
        file.write("site,x,y,z\n" if kind == "labels and gaps" else "x,y,z\n")
        for _ in range(rows // 10_000):
            block = (rng.random((10_000, 3)) * [1e5, 1e5, 1e3] + [4e5, 5e6, 0]).round(3).tolist()
            if kind == "labels and gaps":
                block = [
                    [f"S{k}", x, y, "NA" if k % 97 == 0 else z] for k, (x, y, z) in enumerate(block)
                ]
            file.writelines(",".join(map(str, row)) + "\n" for row in block)


def with_rbfx(path: Path) -> float:
    from rbfx._cli.inputs import read_data
    from rbfx._io.tables.table_options import TableOptions

    with contextlib.redirect_stderr(io.StringIO()):
        survey = read_data(
            str(path), coords=None, value=None, weight=None, lonlat=False, options=TableOptions()
        )
    return survey.values.mean()


def with_pandas(path: Path) -> float:
    import pandas

    return pandas.read_csv(path)["z"].mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("plain numbers", "labels and gaps"):
            path = Path(folder, "table.csv")
            write(path, rows, kind)
            found = {"pandas": measure(with_pandas, path), "rbfx": measure(with_rbfx, path)}
            errors = {name: abs(m.result - found["pandas"].result) for name, m in found.items()}
            report(f"{rows:,} rows of {kind}", found, errors)


if __name__ == "__main__":
    main()
