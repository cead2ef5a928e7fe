"""Covariates, quantiles, probabilities, simulations, transforms and periods."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.interpolate import RegularGridInterpolator

import rbfx
from rbfx._io.axes import Axes
from rbfx._io.covariates import open_raster

rasterio, xarray, pyproj = map(pytest.importorskip, ("rasterio", "xarray", "pyproj"))
Affine = rasterio.Affine
RNG = np.random.default_rng(0)
COUNT = 60
ORIGIN = np.array([500_000.0, 4_100_000.0])
POINTS = ORIGIN + RNG.uniform(10, 390, size=(COUNT, 2))
WELLS = ORIGIN + RNG.uniform(50, 350, size=(16, 2))
NOISE = RNG.normal(size=COUNT)
# So rough that no fit could follow it from the stations alone. Its rows run north.
TERRAIN = RNG.uniform(100, 900, size=(42, 42))
CENTRES = 10.0 * np.arange(42) - 5
NORTH_UP = Affine(10, 0, ORIGIN[0] - 10, 0, -10, ORIGIN[1] + 410)
CELLS = ORIGIN + np.stack(np.meshgrid(*[100.0 * np.arange(4) + 50] * 2), axis=-1).reshape(-1, 2)


def elevation(points):
    return RegularGridInterpolator((CENTRES, CENTRES), TERRAIN)((points - ORIGIN)[:, ::-1])


def temperature(points):
    return 10 - 0.0065 * elevation(points) + np.sin((points[:, 0] - ORIGIN[0]) / 200) - 8


READINGS = temperature(POINTS) + 0.02 * NOISE


def write(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def write_raster(name, image, transform=NORTH_UP, crs="EPSG:32611", driver="GTiff", **options):
    height, width = image.shape
    layout = {"height": height, "width": width, "count": 1, "dtype": image.dtype}
    with rasterio.open(name, "w", driver, transform=transform, crs=crs, **layout, **options) as f:
        f.write(image, 1)


def read_at(name, points, crs=None, names=("x", "y")):
    axes = Axes(names, "value", (False, False), crs=None if crs is None else pyproj.CRS(crs))
    points = np.array(points, float)
    return open_raster(name).function_of(axes, points[:1])(points)


@pytest.fixture
def run(rbfx_command):
    write("plain.csv", "x,y,temp", POINTS, READINGS)
    write("stations.csv", "x,y,temp,elev", POINTS, READINGS, elevation(POINTS))
    write("wells.csv", "elev,x,y", elevation(WELLS), WELLS)
    write("places.csv", "x,y", WELLS)
    write_raster("dem.tif", TERRAIN[::-1])
    return rbfx_command


@pytest.fixture(scope="module")
def fit():
    return rbfx.interpolate(POINTS, READINGS, smoothing="auto", drift=elevation(POINTS), crs=32611)


@pytest.mark.parametrize("form", ["north up", "south up", "transposed", "ascii", "netcdf"])
def test_a_raster_is_read_bilinearly(run, form, monkeypatch):
    monkeypatch.setattr("rbfx._io.covariates._TILE", 16)
    west, south = ORIGIN - 10
    name = {"ascii": "dem.asc", "netcdf": "dem.nc"}.get(form, "dem.tif")
    if form == "south up":
        write_raster(name, TERRAIN, Affine(10, 0, west, 0, 10, south))
    elif form == "transposed":
        write_raster(name, TERRAIN.T, Affine(0, 10, west, 10, 0, south))
    elif form == "ascii":
        write_raster(name, TERRAIN[::-1], driver="AAIGrid", SIGNIFICANT_DIGITS=15)
    elif form == "netcdf":
        axes = {
            key: (key, start + CENTRES, {"axis": key.upper()})
            for key, start in zip("xy", ORIGIN, strict=True)
        }
        xarray.Dataset({"z": (("y", "x"), TERRAIN)}, axes).to_netcdf(name, engine="scipy")
    assert_allclose(read_at(name, POINTS, 32611), elevation(POINTS), rtol=1e-9)


def test_a_rotated_raster_in_another_system_gives_back_a_plane(run):
    transform = Affine.translation(-117.01, 37.05) @ Affine.rotation(20) @ Affine.scale(1e-3, -1e-3)
    lon, lat = transform @ tuple(np.meshgrid(np.arange(30) + 0.5, np.arange(30) + 0.5))
    write_raster("plane.tif", 3 * lon - 7 * lat, transform, "EPSG:4326")
    lon, lat = pyproj.Transformer.from_crs(32611, 4326, always_xy=True).transform(*POINTS.T)
    assert_allclose(read_at("plane.tif", POINTS, 32611), 3 * lon - 7 * lat, rtol=1e-12)


def test_a_packed_raster_has_values_up_to_its_edges_and_its_gaps(run):
    image = np.array([[10, 20], [30, -1]], np.int16)
    write_raster("packed.tif", image, Affine(1, 0, 0, 0, -1, 2), None, nodata=-1)
    with rasterio.open("packed.tif", "r+") as file:
        file.scales = (0.5,)
        file.offsets = (100,)
    points = [[0, 2], [1, 1.5], [0.9, 0.5], [1.1, 0.5], [-0.01, 1.5], [np.nan, 1]]
    assert_allclose(read_at("packed.tif", points), [105, 107.5, 115, np.nan, np.nan, np.nan])


def test_a_raster_of_the_globe_has_no_seam(run):
    write_raster("globe.tif", np.array([[0.0, 1, 2, 7]]), Affine(90, 0, 0, 0, -180, 90), 4326)
    points = [[0, 0], [-45, 10], [315, 10], [-22.5, 0], [-180, 0]]
    assert_allclose(read_at("globe.tif", points, names=("lon", "lat")), [3.5, 7, 7, 5.25, 1.5])


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "stations.csv --drift elev --at wells.csv",
        "stations.csv --drift 4 --at wells.csv",
        "stations.csv --drift elev=dem.tif --at places.csv",
        "plain.csv --drift dem.tif --at places.csv",
    ],
)
def test_a_covariate_gives_the_detail_that_the_stations_miss(run, flags):
    result = run(f"interpolate {flags} --save fit.rbfx")
    assert result.header == ["x", "y", "temp"], result.err
    assert_allclose(result.numbers[:, 2], temperature(WELLS), atol=0.06)
    for source in ("places.csv --drift dem.tif", "wells.csv --drift elev"):
        assert_allclose(run(f"evaluate fit.rbfx --at {source}").numbers, result.numbers, rtol=1e-8)


@pytest.mark.slow
def test_rows_and_queries_that_a_raster_lacks(run):
    extra = np.vstack([POINTS[:2], ORIGIN - 500, POINTS[2:]])
    write("more.csv", "x,y,temp", extra, np.insert(READINGS, 2, 0.0))
    write("places.csv", "x,y", np.vstack([WELLS[1:], ORIGIN + 411]))
    result = run("interpolate more.csv --drift dem.tif --at places.csv --residuals checks.csv")
    assert "left out 1 row where dem.tif has no value (line 4)" in result.err
    assert_allclose(result.numbers[:, 2], [*temperature(WELLS[1:]), np.nan], atol=0.06)
    lines = np.loadtxt("checks.csv", delimiter=",", skiprows=1)[:, -1]
    assert_array_equal(lines, [2, 3, *range(5, COUNT + 3)])


@pytest.mark.slow
def test_the_bands_are_those_of_the_normal_law_and_of_python(run, fit):
    rbfx.save("fit.rbfx", fit)
    flags = "--drift dem.tif --cell-size 100 --std --quantiles 0.025,0.5 --above=-1,0.5"
    result = run(f"evaluate fit.rbfx {flags} --simulations 2 --seed 3")
    endings = ["", "_std", "_q02.5", "_q50", "_above_minus_1", "_above_0.5", "_sim_1", "_sim_2"]
    assert result.header[2:] == [f"value{ending}" for ending in endings], result.err
    mean, std, low, median, above, _, *fields = result.numbers[:, 2:].T
    assert_allclose(mean, temperature(CELLS), atol=0.06)
    assert_allclose([low, median], stats.norm.ppf([[0.025], [0.5]], mean, std), atol=1e-6)
    assert_allclose(above, stats.norm.sf(-1, mean, std), atol=1e-6)
    key = jax.random.key(3)
    assert_allclose(fields, fit.sample(CELLS, 2, key=key, drift=elevation(CELLS)), atol=1e-8)

    for drift in (Path("dem.tif"), ["dem.tif"], elevation):
        more = {"quantiles": [0.025, 0.5], "above": [-1, 0.5], "simulations": 2, "key": key}
        grid = rbfx.to_grid(fit, 100, std=True, drift=drift, **more)
        assert_allclose(grid.to_array().values.reshape(8, -1).T, result.numbers[:, 2:], atol=1e-8)


@pytest.mark.slow
def test_blocks_draw_the_same_fields(fit, monkeypatch):
    whole = rbfx.to_grid(fit, 100, drift=elevation, simulations=2)
    monkeypatch.setattr("rbfx._io.bands._MOST_NUMBERS", 20)
    xarray.testing.assert_allclose(rbfx.to_grid(fit, 100, drift=elevation, simulations=2), whole)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".tif", ".nc", ".asc"])
def test_every_format_has_the_bands_and_blanks_them(run, fit, ending):
    rbfx.save("fit.rbfx", fit)
    flags = "--drift dem.tif --cell-size 100 --quantiles 0.05 --above 0 --simulations 2 --blank 25"
    picture = "--plot map.png" * (ending == ".tif")
    result = run(f"evaluate fit.rbfx {flags} -o map{ending} {picture}")
    assert result.status == 0, result.err
    names = ["value", "value_q05", "value_above_0", "value_sim_1", "value_sim_2"]
    sources = {
        ".tif": [("map.tif", band) for band in range(1, 6)],
        ".nc": [(f"netcdf:map.nc:{name}", 1) for name in names],
        ".asc": [("map.asc", 1), *((f"map_{name}.asc", 1) for name in names[1:])],
    }
    is_far = np.linalg.norm(CELLS[:, None] - POINTS, axis=2).min(axis=1) > 25
    assert 0 < is_far.sum() < 16
    expected = run(f"evaluate fit.rbfx {flags}").numbers[:, 2:].T
    for (source, band), values in zip(sources[ending], expected, strict=True):
        with rasterio.open(source) as file:
            found = file.read(band, masked=True)[::-1].ravel()
        assert_array_equal(found.mask, is_far)
        assert_allclose(found.filled(np.nan), values, atol=1e-6)


@pytest.mark.slow
def test_a_logarithm_gives_lognormal_quantiles(run):
    write("zinc.csv", "x,y,zinc", POINTS, np.exp(READINGS))
    flags = "interpolate zinc.csv --at places.csv --quantiles 0.1,0.5,0.9 --transform"
    low, median, high = run(f"{flags} log").numbers[:, 3:].T
    assert_allclose(low * high, median**2, rtol=1e-6)
    low, median, high = run(f"{flags} none").numbers[:, 3:].T
    assert_allclose(low + high, 2 * median, rtol=1e-6)


@pytest.mark.slow
def test_a_period_closes_the_seam_for_values_and_for_blanks(run):
    angles = np.linspace(2, 330, COUNT)
    write("ring.csv", "angle,height", angles, np.sin(np.radians(angles)))
    write("angles.csv", "angle", [-1, 359, 719, 345])
    flags = "--period 360 --smoothing 0 --save fit.rbfx --quantiles 0.9 --above 0 --plot curve.png"
    found = run(f"interpolate ring.csv {flags} --at angles.csv --blank 5").numbers[:, 1]
    assert_allclose(found, [*np.sin(np.radians([-1] * 3)), np.nan], atol=2e-3)
    found = run("evaluate fit.rbfx --at angles.csv --blank hull").numbers[:, 1]
    assert_allclose(found, np.sin(np.radians([-1, -1, -1, 345])), atol=2e-2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("stations.csv --drift elev --grid 4", "--drift elev=map.tif"),
        ("stations.csv --drift elev --at places.csv", "places.csv has no column 'elev'"),
        ("stations.csv --drift slope --at wells.csv", "--drift: stations.csv has no column"),
        ("stations.csv --drift elev, --at wells.csv", "--drift lists columns and rasters"),
        ("plain.csv --drift lost.tif --grid 4", "There is no file lost.tif"),
        ("plain.csv --drift dem.tif --grid 4 -o dem.tif", "it is also an input"),
        ("stations.csv --drift elev=netcdf:two.nc:a --grid 4 -o two.nc", "it is also an input"),
        ("plain.csv --drift two.nc --grid 4", "netcdf:two.nc:a or netcdf:two.nc:b"),
        ("plain.csv --drift flat.tif --grid 4", "'flat' is 5 at every point"),
        ("plain.csv --drift dem.tif --data-crs EPSG:32610 --grid 4", "has no value at any"),
        ("plain.csv --coords x --value temp --drift dem.tif --grid 4", "needs two coordinates"),
        ("plain.csv --grid 4 --quantiles 5,95", "between 0 and 1"),
        ("plain.csv --grid 4 --above high", "--above lists numbers"),
        ("plain.csv --grid 4 --seed 1", "--seed needs --simulations"),
        ("plain.csv --save fit.rbfx --above 1", "say where to evaluate"),
        ("plain.csv --grid 3000 --simulations 100000", "GiB of memory"),
        ("plain.csv --grid 4 --period 360", "as in '360,'"),
        ("plain.csv --grid 4 --transform log --limits 0,9", "--transform log keeps"),
        ("zeros.csv --grid 4 --transform log", "log needs positive values, and line 5 is not"),
        ("wind.csv --grid 4 --above 90", "--above needs values that have an order, and 'wind_dir'"),
        ("wind.csv --grid 4 --transform log", "'wind_dir' is a direction"),
        ("twice.csv --drift a --drift b --save fit.rbfx", "covariate 'b' of --drift is a linear"),
    ],
)
def test_what_cannot_work_is_refused_in_the_commands_words(run, flags, message):
    write_raster("flat.tif", np.full((42, 42), 5.0))
    axes = {key: (key, CENTRES, {"axis": key.upper()}) for key in "xy"}
    two = xarray.Dataset(dict.fromkeys("ab", (("y", "x"), TERRAIN)), axes)
    two.to_netcdf("two.nc", engine="scipy")
    write("wind.csv", "x,y,wind_dir", POINTS, np.linspace(0, 359, COUNT))
    write("twice.csv", "x,y,temp,a,b", POINTS, READINGS, NOISE, 2 * NOISE)
    write("zeros.csv", "x,y,zinc", POINTS, np.where(np.arange(COUNT) == 3, 0, 1 + NOISE**2))
    result = run(f"interpolate {flags}")
    unquoted = result.err.replace('"two.nc"', "two.nc")  # Some releases of rasterio quote it.
    assert result.status != 0 and message in unquoted and "`" not in result.err


@pytest.mark.slow
def test_a_saved_model_asks_for_its_covariates_by_name(run):
    run("interpolate stations.csv --drift elev --save fit.rbfx")
    assert run("evaluate fit.rbfx --at wells.csv").status == 0
    assert "--drift elev=RASTER" in run("evaluate fit.rbfx --at places.csv").err
    assert "needs the covariate 'elev'" in run("evaluate fit.rbfx --grid 4").err
    assert "no covariate 'slope'" in run("evaluate fit.rbfx --grid 4 --drift slope=dem.tif").err
    write_raster("map_temp_std.asc", TERRAIN[::-1], driver="AAIGrid")
    result = run("evaluate fit.rbfx --cell-size 100 --std --drift map_temp_std.asc -o map.asc")
    assert "also an input" in result.err and not Path("map.asc").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give `drift` a raster's path"),
        ({"drift": [elevation, elevation]}, "gives 2 covariate"),
        ({"drift": lambda points: 1.0}, "gave the shape"),
        ({"drift": elevation, "quantiles": 95}, "between 0 and 1"),
        ({"drift": elevation, "simulations": 0.5}, "how many"),
    ],
)
def test_to_grid_refuses_bad_arguments(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        rbfx.to_grid(fit, 100, **arguments)


@pytest.mark.slow
def test_a_time_goes_with_longitude_and_latitude_across_the_date_line(run):
    def storm(x):
        return np.sin(np.radians(x[:, 0]) - x[:, 2] / 3000) * np.cos(np.radians(x[:, 1]))

    places = RNG.uniform([150, -30, 0], [210, 30, 5000], (216, 3))
    places[:, 0] = (places[:, 0] + 180) % 360 - 180
    write("floats.csv", "lon,lat,time,speed", places[16:], storm(places[16:]))
    write("ahead.csv", "lon,lat,time", places[:16])
    result = run("interpolate floats.csv --lonlat --at ahead.csv --blank 900km --save fit.rbfx")
    assert_allclose(result.numbers, np.c_[places[:16], storm(places[:16])], atol=1e-3)
    grid = run("evaluate fit.rbfx --grid 3 --bounds 170,190,-9,9,1000,4000 --plot map.png").numbers
    assert_allclose(grid[:, 3], storm(grid), atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The values look noisy")
def test_complex_values_have_simulations_but_no_quantiles():
    waves = rbfx.interpolate(POINTS, READINGS + 1j * NOISE)
    with pytest.raises(ValueError, match="`quantiles` needs real values"):
        rbfx.to_grid(waves, 100, quantiles=0.5)
    grid = rbfx.to_grid(waves, 100, simulations=1)
    found = grid.value_real_sim_1 + 1j * grid.value_imag_sim_1
    assert_allclose(found.values.ravel(), waves.sample(CELLS, 1, key=jax.random.key(0))[0])
