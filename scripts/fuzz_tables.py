"""Damage the sample tables at random, and report whatever is neither read nor clearly refused.

Also put titles above small tables, and report any that changes the result without a refusal.
"""

import argparse
import contextlib
import io
import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

from rbfx._cli.inputs import read_data
from rbfx._io.tables.table_options import TableOptions

SAMPLES = sorted((Path(__file__).parents[1] / "tests/cli/tables").iterdir())
CHARACTERS = list(" \t\n\r,;|\"'#%/~*-+.:()°=<>\0²٣")
CELLS = ["  ", "1e999", "NA", "1E31", "20240131", "12:00", "N", "W", "POINT ("]
MARKERS = ["~A", "ZONE N=1", "Line 1\n", "sep=;\n"]
PIECES = [*CHARACTERS, *CELLS, *MARKERS, "9" * 400, "date", "lon", "id"]
# The options --coords and --value, which are mostly left out.
COLUMN_CHOICES = [(None, None)] * 3 + [("1,2", "3"), ("x,y", None), (None, "2,3")]
TITLES = ["Survey of 1999, sheet 3", "Station: Kew", "Lat 51.2, Lon 0.3", "Exported: 2024-01-05"]
TITLES += ["Lat 51.2 Lon 0.3", "Heights in m", "Run 7 of 9", "Site = North field", "Gauge 12"]


def damaged(data: bytes, rng: random.Random) -> bytes:
    """The file after a few edits: an insertion, a deletion, a splice, a shuffle and the like."""
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 1, 1, 3, 20])
        lines = data.split(b"\n")
        piece = rng.choice(PIECES).encode()
        other = rng.choice(SAMPLES).read_bytes()
        data = rng.choice(
            [
                data[:start] + piece + data[stop:],
                data[:start] + data[stop:],
                data[:start] + rng.randbytes(1) + data[stop:],
                data[:start] + other[start:],
                data[:start],
                data.replace(data[start:stop] or b",", piece) if len(data) < 9999 else data,
                b"\n".join(rng.sample(lines, len(lines))),
                data + b"\n".join(lines[-6:]) * 400 if rng.random() < 0.03 else data,
            ]
        )
    return data


def fault(path: Path, rng: random.Random) -> str | None:
    """What went wrong, if anything did."""
    coords, value = rng.choice(COLUMN_CHOICES)
    lonlat = rng.random() < 0.1
    start = time.process_time()
    try:
        with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="error"):
            survey = read_data(str(path), coords, value, None, lonlat, TableOptions())
        if not (np.isfinite(survey.columns.numbers).all() and survey.points.size):
            return "read what is not finite"
    except Exception as error:
        cause = error  # A refusal is raised again with the file's name before its text.
        while cause.__cause__ is not None and str(cause) == f"{path}: {cause.__cause__}":
            cause = cause.__cause__
        frame = traceback.extract_tb(cause.__traceback__)[-1]
        deliberate = "rbfx" in frame.filename and (frame.line or "").startswith("raise")
        if not (isinstance(error, ValueError) and deliberate):
            return f"{type(cause).__name__} at {Path(frame.filename).name}:{frame.lineno}"
    return "took over 5 s" if time.process_time() - start > 5 else None


def titled(path: Path, rng: random.Random) -> tuple[str | None, bytes]:
    """A small table below some titles, and whether they change what is read."""
    separator = rng.choice(",;\t ")
    names = rng.choice([["lat", "lon", "z"], ["t", "z"], ["x", "y", "z", "site"]])
    header = rng.choice(["", "{}\n", "# {}\n"]).format(separator.join(names))
    rows = (
        [f"S{k}" if name == "site" else f"{rng.uniform(0, 90):.2f}" for name in names]
        for k in range(rng.choice([3, 20]))
    )
    table = header + "".join(separator.join(row) + "\n" for row in rows)
    titles = "\n".join(rng.sample(TITLES, rng.choice([1, 2, 3]))) + rng.choice(["\n", "\n\n"])
    results = []
    for text in (table, titles + table):
        path.write_text(text)
        with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(ValueError):
            survey = read_data(str(path), None, None, None, False, TableOptions())
            results.append((survey.columns.numbers.tolist(), survey.axes.names if header else ()))
    changed = results[1:] and results[0] != results[1]
    return f"a title changes {header!r}" if changed else None, path.read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    end = time.time() + options.seconds
    faults = set()
    count = 0
    with tempfile.TemporaryDirectory() as folder:
        while time.time() < end:
            sample = rng.choice(SAMPLES)
            count += 1
            path = Path(folder, sample.name)
            data = damaged(sample.read_bytes(), rng)
            path.write_bytes(data)
            found = fault(path, rng)
            if found is None:
                found, data = titled(Path(folder, "titled.txt"), rng)
            if found and found not in faults:
                faults.add(found)
                print(f"{found}: {data[:300]!r}", flush=True)
    print(f"{count:,} files, and {len(faults)} kinds of fault")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
