"""`rbfx interpolate`, `evaluate` and `train`, against closed forms."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx
from rbfx._cli.runtime import cache_folder

POINTS = np.random.default_rng(0).uniform(size=(150, 2)) * (3, 2) + (10, -1)
QUERIES = np.array([[11.0, 0.25], [12.5, -0.5], [11.75, 0.0]])


def height(points):
    return np.sin(points[:, 0]) + 0.5 * points[:, 1] ** 2


def write(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def run(rbfx_command):
    write("data.csv", "east,north,height", POINTS, height(POINTS))
    write("queries.csv", "east,north", QUERIES)
    return rbfx_command


@pytest.mark.slow
def test_values_at_points(run):
    result = run("interpolate data.csv --at queries.csv")
    assert result.header == ["east", "north", "height"]
    np.testing.assert_array_equal(result.numbers[:, :2], QUERIES)
    np.testing.assert_allclose(result.numbers[:, 2], height(QUERIES), atol=1e-3)
    assert "150 points" in result.err


def test_a_grid_spans_the_data_with_its_first_axis_fastest(run):
    grid = run("interpolate data.csv --grid 4x3 --smoothing 0").numbers.reshape(3, 4, 3)
    lower = POINTS.min(axis=0)
    upper = POINTS.max(axis=0)
    np.testing.assert_allclose(grid[0, :, 0], np.linspace(lower[0], upper[0], 4))
    np.testing.assert_allclose(grid[:, 0, 1], np.linspace(lower[1], upper[1], 3))
    np.testing.assert_allclose(grid[1, 1:3, 2], height(grid[1, 1:3]), atol=1e-3)


def test_a_saved_model_gives_the_same_output(run):
    pytest.importorskip("matplotlib")
    first = run("interpolate data.csv --grid 9 -o grid.csv --plot map.png --save fit.rbfx")
    assert (first.status, first.out) == (0, "")
    assert run("evaluate fit.rbfx --grid 9x9").out == Path("grid.csv").read_text()
    at = run("evaluate fit.rbfx --at queries.csv --plot queries.png").numbers
    np.testing.assert_array_equal(at[:, 2], rbfx.load("fit.rbfx")(QUERIES))
    assert is_png("map.png") and is_png("queries.png")


def test_bounds_and_nan_outside(run):
    values = run("interpolate data.csv --grid 2x1 --bounds 11,500,0,0 --outside nan").numbers
    assert values[:, :2].tolist() == [[11, 0], [500, 0]]
    assert np.isnan(values[:, 2]).tolist() == [False, True]


@pytest.mark.parametrize(
    "header, columns, flags",
    [
        ("id,North,height,east,other", [3, 1, 2, 0, 3], "--coords EAST,north --value 3"),
        ("height,east,north", [2, 0, 1], "--value height"),
        ("height,east,north", [2, 0, 1], "--coords 2,3"),
        (",east,north,height", [3, 0, 1, 2], ""),
        ("east,north,height,name", [0, 1, 2, 4], ""),
    ],
)
def test_choosing_columns(run, header, columns, flags):
    rows = [[*p, z, i, "well"] for i, (p, z) in enumerate(zip(POINTS, height(POINTS), strict=True))]
    lines = [",".join(str(row[column]) for column in columns) for row in rows]
    Path("wide.csv").write_text("\n".join([header, *lines]))
    expected = run("interpolate data.csv --at queries.csv --smoothing 0").numbers
    result = run(f"interpolate wide.csv --at queries.csv --smoothing 0 {flags}")
    np.testing.assert_array_equal(result.numbers, expected)


@pytest.mark.parametrize(
    "text, flags",
    [
        ("name;North;East\nA;0,25;11\n", ""),
        ("11 0.25\n", ""),
        ("u,v\n11,0.25\n", ""),
        ("7,0.25,11\n", "--at-coords 3,2"),
    ],
)
def test_points_by_name_or_as_the_only_columns(run, text, flags):
    Path("at.txt").write_text(text)
    result = run(f"interpolate data.csv --at at.txt --smoothing 0 {flags}")
    np.testing.assert_allclose(result.numbers, [[11, 0.25, height(QUERIES)[0]]], atol=1e-3)


def test_standard_input_and_skipped_rows(run, monkeypatch):
    piped = Path("data.csv").read_bytes() + b"11,0,NA\n12,,1\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped)))
    result = run("interpolate - --at queries.csv --smoothing 0")
    assert result.out == run("interpolate data.csv --at queries.csv --smoothing 0").out
    assert "skipped 2 rows" in result.err


@pytest.mark.slow
def test_dates_survive_saving(run):
    pytest.importorskip("matplotlib")
    days = np.arange(0, 61, 2)
    rows = [f"{np.datetime64('2024-01-01') + day},{np.sin(day / 15)}" for day in days]
    Path("series.csv").write_text("\n".join(["day,=level", *rows]))
    Path("when.csv").write_text("day\n16.01.2024\n")
    assert run("interpolate series.csv --save fit.rbfx").status == 0
    header, row = run("evaluate fit.rbfx --at when.csv").out.splitlines()
    assert header == "day,'=level"
    assert row.startswith("2024-01-16,")
    assert float(row.split(",")[1]) == pytest.approx(np.sin(1), abs=1e-3)
    grid = run("evaluate fit.rbfx --grid 3 --plot curve.png").out.splitlines()[1:]
    assert [row[:11] for row in grid] == ["2024-01-01,", "2024-01-31,", "2024-03-01,"]
    assert is_png("curve.png")
    Path("when.csv").write_text("day\n45307\n")
    assert "holds numbers" in run("evaluate fit.rbfx --at when.csv").err


@pytest.mark.slow
def test_longitude_and_latitude_across_the_date_line(run):
    lon, lat = ((POINTS - (11.5, 0)) * 10 + (180, 40)).T
    write("globe.csv", "lon,lat,t", (lon + 180) % 360 - 180, lat, np.sin(np.radians(lon)))
    assert run("interpolate globe.csv --lonlat --smoothing 0 --save fit.rbfx").status == 0
    result = run("evaluate fit.rbfx --grid 5x3")
    assert result.header == ["lon", "lat", "t"]
    middle = result.numbers[6:9]
    assert np.abs(middle[:, 0] - 180).max() < 10
    np.testing.assert_allclose(middle[:, 2], np.sin(np.radians(middle[:, 0])), atol=1e-4)
    assert "longitude first" in run("interpolate globe.csv --lonlat --coords 2,1 --grid 3").err


def test_coordinates_in_different_units(run):
    write("units.csv", "east,north,height", POINTS * (1e5, 1e-3), height(POINTS))
    write("queries.csv", "east,north", QUERIES * (1e5, 1e-3))
    for scale in ("auto", "1e5,1e-3"):
        result = run(f"interpolate units.csv --at queries.csv --smoothing 0 --scale {scale}")
        np.testing.assert_allclose(result.numbers[:, 2], height(QUERIES), atol=1e-3)


@pytest.mark.slow
def test_slices_through_a_volume(run, shared):
    pytest.importorskip("matplotlib")
    result = run("interpolate --grid 6x5x4 --plot slices.png", shared("data/Table_5_23.txt"))
    assert result.header == ["x", "y", "z", "value"]
    assert result.numbers.shape == (120, 4) and np.isfinite(result.numbers).all()
    assert is_png("slices.png")


def test_a_model_from_python_with_several_values(run):
    values = np.stack([height(POINTS), -height(POINTS)], axis=1)
    rbfx.save("fit.rbfx", rbfx.interpolate(POINTS, values))
    result = run("evaluate fit.rbfx --at queries.csv")
    assert result.header == ["x", "y", "value_1", "value_2"]
    np.testing.assert_allclose(result.numbers[:, 3], -height(QUERIES), atol=1e-3)


BAD_FILES = {
    "wide.csv": "a,b,c,d,e\n1,2,3,4,5\n",
    "shifted.csv": "a,b\n1,2,3\n",
    "repeats.csv": "x,z\n1,5\n2,6\n1,7\n",
    "blank.csv": "x,y,z\n1,2,\n3,4,\n",
    "units.csv": "x,y,z\n1,2,3 ft\n3,4,5 m\n4,1,2 m\n",
    "swapped.csv": "north,up\n1,2\n",
}


@pytest.mark.parametrize(
    "line, message",
    [
        ("interpolate data.csv", "--at POINTS or --grid"),
        ("interpolate data.csv --at queries.csv --grid 3", "not both"),
        ("interpolate absent.csv --grid 3", "no file absent.csv"),
        ("interpolate data.csv --grid 3xx", "positive whole number"),
        ("interpolate data.csv --grid 3x3x3", "3 axes, but the data have 2"),
        ("interpolate data.csv --grid 1000000x1000000", "GiB of memory"),
        ("interpolate data.csv --grid 3 --bounds 2,1,0,1", "lowest and then the highest"),
        ("interpolate data.csv --grid 3 --smoothing=-1", "at least 0"),
        ("interpolate data.csv --grid 3 --value depth", "no column 'depth'"),
        ("interpolate data.csv --grid 3 --coords east,height --value height", "chosen twice"),
        ("interpolate data.csv --grid 3 --plot map.txt", "must end in"),
        ("interpolate data.csv --grid 3 --save absent/fit.rbfx", "folder does not exist"),
        ("interpolate data.csv --grid 3 --save data.csv", "also an input"),
        ("interpolate data.csv --at wide.csv", "--at-coords"),
        ("interpolate data.csv --at swapped.csv", "under those names"),
        ("interpolate wide.csv --grid 3", "5 columns, so say which"),
        ("interpolate shifted.csv --grid 3", "line 1 has 2 names but line 2 has 3 fields"),
        ("interpolate repeats.csv --grid 3 --smoothing 0", "lines 2 and 4"),
        ("interpolate blank.csv --grid 3", "column 3 ('z') is empty"),
        ("interpolate units.csv --grid 3", "'3 ft' is not a number"),
        ("evaluate data.csv --grid 3", "not an rbfx model"),
        ("train --band 1e12,1e10", "two rising numbers"),
    ],
)
def test_a_failure_is_one_message_and_changes_no_file(run, line, message):
    for name, text in {**BAD_FILES, "out.csv": "kept"}.items():
        Path(name).write_text(text)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(f"{line} -o out.csv")
    assert result.status != 0 and result.out == ""
    assert message in result.err and "Traceback" not in result.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_full_disk_leaves_every_output_as_it_was(run, monkeypatch):
    def fail(file, *_):
        file.write("half a row")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("rbfx._cli.outputs.write_csv", fail)
    for name in ("out.csv", "fit.rbfx"):
        Path(name).write_text("kept")
    result = run("interpolate data.csv --grid 3 --smoothing 0 -o out.csv --save fit.rbfx")
    assert result.status == 1 and result.err.endswith("error: out.csv: No space left on device.\n")
    assert Path("out.csv").read_text() == Path("fit.rbfx").read_text() == "kept"
    assert len(os.listdir()) == 4


@pytest.mark.slow
def test_a_trained_network_reaches_its_band(run):
    line = "train --kernel mq --dimension 1 --size 6 --degree 1 --band 1e7,1e9"
    result = run(f"{line} --samples 1500 --epochs 40 -o net.rbfx")
    assert (result.status, result.out) == (0, ""), result.err
    shape = rbfx.LearnedShape(rbfx.load_network("net.rbfx"), guard=False)
    basis = rbfx.Basis(kernel=rbfx.Multiquadric(), shape=shape, size=6, degree=1)
    condition = rbfx.choose_shape(np.linspace(0, 1, 6).reshape(1, 6, 1), basis).condition
    assert 1e7 < condition[0] < 1e9
    assert "holds a network" in run("evaluate net.rbfx --grid 3").err


def test_version(run):
    assert rbfx.__version__ in run("--version").out
    assert rbfx.stencil_backend() in run("--version").out


def test_a_cache_that_cannot_be_written_is_left_out(run, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "data.csv/cache")
    monkeypatch.delenv("RBFX_NO_CACHE")
    assert cache_folder() is None
    assert len(run("interpolate data.csv --at queries.csv --smoothing 0").numbers) == 3


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "rbfx", "interpolate", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--smoothing" in result.stdout
    assert "rbfx._cli" in result.stderr and "jax" not in result.stderr.split()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_a_fresh_process_switches_on_float64_and_fills_the_cache(run, tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "RBFX_NO"))}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    line = "interpolate data.csv --at queries.csv --smoothing 0"
    command = [sys.executable, "-m", "rbfx", *line.split()]
    result = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert result.stdout == run(line).out
    assert any((tmp_path / "cache" / "rbfx").iterdir())


def test_whole_temperatures_after_a_date_are_no_hours(run):
    Path("w.csv").write_text("date,T,RH\n2024-01-01,12,60\n2024-01-02,25,55\n2024-01-03,9,70\n")
    found = run("interpolate w.csv --coords date --value T --smoothing 0 --grid 3 -o t.csv")
    assert found.status == 0
    assert_allclose(np.loadtxt("t.csv", delimiter=",", skiprows=1, usecols=1), [12, 25, 9])


def test_a_dash_may_stand_for_both_the_input_and_the_output(run, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"x,v\n0,1\n1,2\n2,3\n")))
    found = run("interpolate - --smoothing 0 --grid 3 -o -")
    assert found.status == 0
    assert_allclose(np.loadtxt(found.out.splitlines()[1:], delimiter=",")[:, 1], [1, 2, 3])
