"""Grids for a GIS, error maps, residuals and pictures, against the model and closed forms."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx

rasterio, xarray, pyproj = map(pytest.importorskip, ("rasterio", "xarray", "pyproj"))
RNG = np.random.default_rng(0)
POINTS = RNG.uniform(size=(150, 2)) * (290, 180) + (500_003, 4_100_012)


def height(points):
    return (points[..., 0] - 500_000) / 10 + np.sin((points[..., 1] - 4_100_000) / 60)


def write(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def centres(file):
    rows, columns = np.indices(file.shape)
    return np.stack(file.xy(rows.ravel(), columns.ravel()), axis=-1).reshape(*file.shape, 2)


@pytest.fixture
def run(rbfx_command):
    write("data.csv", "northing,easting,höhe (m)", POINTS[:, ::-1], height(POINTS))
    return rbfx_command


@pytest.mark.parametrize("ending", [".tif", ".nc", ".asc"])
def test_a_grid_opens_in_gdal_with_its_place_and_values(run, ending):
    flags = "--cell-size 20 --crs EPSG:32611 --blank hull --smoothing 0 --save fit.rbfx"
    result = run(f"interpolate data.csv {flags} -o map{ending}")
    assert result.status == 0, result.err
    with rasterio.open(f"map{ending}") as file:
        assert file.transform[:6] == (20, 0, 500_000, 0, -20, 4_100_200) and file.shape == (10, 15)
        assert pyproj.CRS(file.crs.to_wkt()).to_epsg() == 32611
        values = file.read(1, masked=True)
        at = centres(file)
    assert values.mask[0, 0] and 100 < values.count() < 150
    known = ~values.mask
    assert_allclose(values[known], rbfx.load("fit.rbfx")(at[known]), rtol=1e-6)
    assert_allclose(values[known], height(at[known]), atol=0.01)


@pytest.mark.slow
def test_netcdf_opens_in_xarray_as_the_grid_that_python_gets(run):
    run("interpolate data.csv --grid 16 --crs EPSG:32611 --std --save fit.rbfx -o map.nc")
    expected = rbfx.to_grid(rbfx.load("fit.rbfx"), 20, crs=32611, std=True)
    with xarray.open_dataset("map.nc", decode_coords="all") as found:
        xarray.testing.assert_equal(found, expected)
        assert list(found) == ["hohe_m", "hohe_m_std"] and found.hohe_m.long_name == "höhe (m)"
        assert found.x.standard_name == "projection_x_coordinate"
    rbfx.write_grid("part.asc", expected.isel(x=slice(2, 5)))
    with rasterio.open("part_hohe_m_std.asc") as file:
        assert file.bounds == (500_040, 4_100_000, 500_100, 4_100_200)
    with pytest.raises(ValueError, match="rectangle"):
        rbfx.write_grid("part.tif", expected.isel(x=slice(0, None, 2)))


@pytest.mark.skipif(not shutil.which("gmt"), reason="GMT is not installed")
def test_netcdf_opens_in_gmt(run):
    run("interpolate data.csv --cell-size 20 --crs EPSG:32611 --smoothing 0 -o map.nc")
    info = subprocess.check_output(["gmt", "grdinfo", "-Cn", "map.nc"], text=True).split()
    assert [float(edge) for edge in info[:4]] == [500_000, 500_300, 4_100_000, 4_100_200]
    assert [float(step) for step in info[6:8]] == [20, 20]
    assert [int(count) for count in info[8:10]] == [15, 10]
    assert int(info[10]) == 1  # The values are at the centres of cells.
    cells = np.loadtxt(subprocess.check_output(["gmt", "grd2xyz", "map.nc"]).splitlines())
    assert_allclose(cells[:, 2], height(cells), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "code"), [("0.5", 4326), ("50000 --crs EPSG:32660", 32660)])
def test_a_fit_on_the_sphere_is_gridded_in_any_system(run, flags, code):
    lon, lat = RNG.uniform((176, 40), (183, 45), (150, 2)).T
    write("globe.csv", "lat,lon,t", lat, (lon + 180) % 360 - 180, lon + 2 * lat)
    result = run(
        f"interpolate globe.csv --lonlat --smoothing 0 --blank 50km -o a.tif --cell-size {flags}"
    )
    assert result.status == 0, result.err
    with rasterio.open("a.tif") as file:
        assert file.crs.to_epsg() == code
        values = file.read(1, masked=True)
        at = centres(file)
    x, y = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(at[..., 0], at[..., 1])
    assert values.count() > 100 and np.abs(values - (x % 360 + 2 * y)).max() < 0.01


@pytest.mark.slow
def test_several_values_with_their_errors(run):
    write("two.csv", "x,y,a,b", POINTS, height(POINTS), -2 * height(POINTS))
    result = run(
        "interpolate two.csv --value b,a --cell-size 100 --std --save fit.rbfx --plot a.png"
    )
    assert result.header == ["x", "y", "b", "a", "b_std", "a_std"]
    at, values, errors = np.split(result.numbers, 3, axis=1)
    assert at[:2].tolist() == [[500_050, 4_100_050], [500_150, 4_100_050]]
    assert_allclose(values, height(at)[:, None] * [-2, 1], atol=0.01)
    assert_allclose(errors, rbfx.load("fit.rbfx").std(at))
    assert run("evaluate fit.rbfx --cell-size 100 --std").out == result.out


@pytest.mark.slow
def test_weights_limits_and_residuals(run):
    rng = np.random.default_rng(1)
    noise = np.where(np.arange(150) % 2, 3.0, 0.02)
    noisy = height(POINTS) + noise * rng.normal(size=150)
    write("weighed.csv", "x,y,w,z", POINTS, noise**-2, noisy)
    line = "interpolate weighed.csv --cell-size 50 --blank hull --coords x,y --value z"
    even = run(line).numbers
    weighed = run(f"{line} --weights w").numbers
    assert np.nanstd(weighed[:, 2] - height(weighed)) < 0.3 * np.nanstd(even[:, 2] - height(even))

    values = height(POINTS) + 0.05 * rng.normal(size=150) + 4 * (np.arange(150) == 40)
    write("outlier.csv", "x,y,z", POINTS, values)
    result = run("interpolate outlier.csv --residuals checks.csv --limits=-1,20 --cell-size 50")
    assert 19 < result.numbers[:, 2].max() <= 20
    result = run("interpolate outlier.csv --residuals checks.csv")
    checks = np.genfromtxt("checks.csv", delimiter=",", names=True)
    assert checks["line"][np.abs(checks["score"]).argmax()] == 42 and "line 42 (+" in result.err
    assert "counted from 0" not in result.err
    assert checks["residual"][40] == pytest.approx(4, abs=0.3)


def test_a_map_is_true_to_the_ground_and_survives_a_spike(run, monkeypatch):
    figures = []
    figure_class = pytest.importorskip("matplotlib.figure").Figure
    save = figure_class.savefig

    def save_and_keep(figure, *args, **kwargs):
        figures.append(figure)
        save(figure, *args, **kwargs)

    monkeypatch.setattr(figure_class, "savefig", save_and_keep)
    lon, lat = RNG.uniform((10, 59), (14, 61), (150, 2)).T
    write("north.csv", "lon,lat,t", lon, lat, lon + 1e4 * (np.arange(150) == 0))
    run("interpolate north.csv --lonlat --smoothing 0 --grid 60 --bounds 10,18,59,61 --plot a.png")
    run("interpolate data.csv --smoothing 0 --grid 20 --plot b.png")
    sphere, plane = (figure.axes[0] for figure in figures)
    assert sphere.get_aspect() == pytest.approx(2) and plane.get_aspect() == 1
    assert sphere.collections[0].get_clim() == pytest.approx((10, 14), abs=0.3)
    assert [text.get_text() for text in sphere.get_legend().texts] == ["data", "far from any data"]
    assert "4100100" in [label.get_text() for label in plane.get_yticklabels()] and plane.texts


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grid 9 -o map.grd", r"no .grd file"),
        ("--grid 9 -o map.png", "--plot draws"),
        ("--grid 9 -o map.csv.gz", "no .gz file"),
        ("--residuals r.tif", "no .tif file"),
        ("--at data.csv -o map.tif", "make no grid"),
        ("--coords easting -o map.tif --value 3", "two coordinates"),
        ("--coords northing,easting -o map.tif", "--coords easting,northing"),
        ("--crs EPSG:999999 -o map.tif", "no known coordinate system"),
        ("--crs EPSG:4326 -o map.tif", "is in degrees"),
        ("--cell-size 0.0001 -o map.tif", "GiB of memory"),
        ("--cell-size=-1", "positive"),
        ("--cell-size 5 --grid 5", "not both"),
        ("--grid 9 --blank near", '"hull" or a positive distance'),
        ("--grid 9 --limits 3,1", "LOW,HIGH"),
    ],
)
def test_bad_options_are_refused_before_the_fit(run, monkeypatch, flags, message):
    monkeypatch.setattr("rbfx.interpolate", None)
    result = run(f"interpolate data.csv {flags}")
    assert result.status != 0 and message in " ".join(result.err.split())
    assert [path.name for path in Path().iterdir()] == ["data.csv"]


@pytest.mark.slow
def test_a_summit_that_nobody_climbed_is_not_cut_off(run):
    points = np.random.default_rng(0).random((330, 2))
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.25]
    write("hill.csv", "x,y,z", points, 100 * np.exp(-np.square(points - 0.5).sum(axis=1) / 0.06))
    line = "interpolate hill.csv --grid 1x1 --bounds 0.5,0.5,0.5,0.5"
    assert run(line).numbers[0, 2] == pytest.approx(100, abs=0.5)
    assert run(f"{line} --limits ,50").numbers[0, 2] <= 50


@pytest.mark.slow
def test_an_outlier_stays_unless_it_is_dropped(run):
    values = height(POINTS) + 0.05 * RNG.normal(size=150) + 400 * (np.arange(150) == 40)
    write("outlier.csv", "x,y,z", POINTS, values)
    kept = run("interpolate outlier.csv --at outlier.csv")
    assert kept.numbers[40, 2] == pytest.approx(values[40])
    assert "line 42" in kept.err and "--outliers drop" in kept.err
    dropped = run("interpolate outlier.csv --at outlier.csv --outliers drop")
    assert dropped.numbers[40, 2] == pytest.approx(values[40] - 400, abs=0.3)


@pytest.mark.slow
def test_a_saved_model_keeps_its_coordinate_system(run):
    run("interpolate data.csv --crs EPSG:32611 --cell-size 100 --save fit.rbfx -o first.tif")
    run("evaluate fit.rbfx --cell-size 100 -o second.tif")
    assert Path("second.tif").read_bytes() == Path("first.tif").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--lonlat"])
def test_the_ships_soundings_stay_near_their_range(run, shared, flags):
    path = shared("data/tut_ship.xyz")
    depths = np.loadtxt(path)[:, 2]
    grid = run(f"interpolate --grid 150 --blank hull {flags}", path).numbers[:, 2]
    overshoot = max(depths.min() - np.nanmin(grid), np.nanmax(grid) - depths.max())
    assert overshoot < 0.1 * np.ptp(depths)
