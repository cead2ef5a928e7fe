"""A cell or a query has the model's value at its place on the ground, which pyproj finds anew."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rbfx

rasterio = pytest.importorskip("rasterio")
xarray = pytest.importorskip("xarray")
pyproj = pytest.importorskip("pyproj")

ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
PACIFIC = "+proj=eqearth +lon_0=150"
PARIS = (2.3, 48.8)
# Each system, with a place where it is used.
SYSTEMS = {
    "WGS 84": (4326, PARIS),
    "another datum": (4301, (139, 36)),
    "grads from Paris": (4807, PARIS),
    "rotated pole": (ROTATED_POLE, PARIS),
    "with heights": (4979, PARIS),
    "longitudes to 360": ("+proj=longlat +datum=WGS84 +lon_wrap=180", (-20, 10)),
    "UTM over the antimeridian": (32660, (180, 52)),
    "UTM on another datum": (23031, PARIS),
    "Lambert in grads": (27572, PARIS),
    "US feet": (2229, (-118, 34)),
    "north first": (31467, (9, 50)),
    "west and south": (2053, (29, -26)),
    "south and west": (5513, (15, 50)),
    "North Pole": (32661, (0, 90)),
    "South Pole": (3031, (0, -90)),
    "Web Mercator": (3857, PARIS),
    "oblique Mercator": (2056, (8, 47)),
    "compound": (7415, (5, 52)),
    "Equal Earth": (PACIFIC, (170, -10)),
    "own shift, in km": ("+proj=tmerc +lon_0=3 +ellps=intl +towgs84=-87,-98,-121 +units=km", PARIS),
}
LON, LAT = np.random.default_rng(0).uniform(-0.02, 0.02, (2, 40)) + [[139.0], [36.0]]


def move(source, target, x, y):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


X, Y = move(4326, 32654, LON, LAT)


def height(crs, x, y):
    """A plane in UTM, of slope 1, so that an error in it is one in metres."""
    east, north = move(crs, 32654, x, y)
    return 0.8 * (east - 320_000) + 0.6 * (north - 3_985_000)


HEIGHTS = height(32654, X, Y)


def write(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def write_layer(name, crs, **fields):
    raw = pytest.importorskip("pyogrio.raw")
    pairs = zip(*move(4326, crs, LON, LAT), strict=True)
    points = np.array([struct.pack("<BIdd", 1, 1, *pair) for pair in pairs], object)
    wkt = pyproj.CRS(crs).to_wkt()
    raw.write(name, points, [*fields.values()], [*fields], geometry_type="Point", crs=wkt)


def read(path):
    """The system, and each cell's x, y and value, as other programs find them."""
    if Path(path).suffix == ".nc":
        with xarray.open_dataset(path, decode_coords="all") as grid:
            (band,) = grid.data_vars.values()
            x, y = np.meshgrid(*(band[name] for name in band.dims[::-1]))
            return grid.crs.crs_wkt, x.ravel(), y.ravel(), band.values.ravel()
    if Path(path).suffix == ".csv":
        columns = np.loadtxt(path, delimiter=",", skiprows=1).T
        return Path(path).with_suffix(".prj").read_text(), *columns
    with rasterio.Env(AAIGRID_DATATYPE="Float64"), rasterio.open(path) as file:
        x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
        crs = file.crs and file.crs.to_wkt(version="WKT2_2019")
        return crs, x, y, file.read(1, masked=True).filled(np.nan).ravel()


@pytest.fixture
def run(rbfx_command):
    write("utm.csv", "x,y,z", X, Y, HEIGHTS)
    write("degrees.csv", "lon,lat,z", LON, LAT, HEIGHTS)
    return rbfx_command


@pytest.fixture(scope="module")
def plane():
    return rbfx.interpolate(np.column_stack([X, Y]), HEIGHTS, crs=32654)


@pytest.fixture(scope="module")
def globe():
    points = np.random.default_rng(0).normal(size=(40, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return rbfx.interpolate(points, 6.4e6 * points @ [0.6, 0.64, 0.48], scale=1.0)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.filterwarnings("ignore:The .prj file")
def test_a_cell_has_the_value_at_its_place_on_the_ground(globe, name, tmp_path):
    crs, place = SYSTEMS[name]
    x, y = move(4326, crs, *place)
    size = 0.1 if pyproj.CRS(crs).is_geographic else 50
    bounds = (x - size, x + size, y - size, y + 2 * size)
    grid = rbfx.to_grid(globe, size, bounds=bounds, crs=crs)
    for ending in (".tif", ".nc", ".asc"):
        rbfx.write_grid(tmp_path / f"map{ending}", grid)
        found, x, y, values = read(tmp_path / f"map{ending}")
        if (crs, ending) == (ROTATED_POLE, ".asc"):  # No dialect that GDAL reads there has it.
            found = (tmp_path / "map.prj").read_text()
        assert_allclose(values, globe(rbfx.lonlat_to_unit(*move(found, 4326, x, y))), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "flags", "result", "crs"),
    [
        (32653, "--crs EPSG:4326 --grid 6", "map.tif", 4326),
        (4301, "--lonlat --crs EPSG:32654 --grid 6", "map.nc", 32654),
        (6677, "--lonlat --grid 6", "map.asc", 4326),
        (4326, "--crs EPSG:3857 --grid 6", "map.csv", 3857),
        (6677, "--grid 6", "map.tif", 6677),
    ],
)
def test_a_layer_is_gridded_in_any_system(run, own, flags, result, crs):
    write_layer("layer.gpkg", own, height=HEIGHTS)
    assert run(f"interpolate layer.gpkg --smoothing 0 --blank hull {flags} -o {result}").status == 0
    found, x, y, values = read(result)
    assert pyproj.CRS(found).equals(crs, ignore_axis_order=True)
    known = np.isfinite(values)
    assert 10 < known.sum() < len(values)
    assert_allclose(values[known], height(crs, x, y)[known], atol=0.5)


def test_a_fit_keeps_its_system_in_a_file(plane, tmp_path):
    rbfx.save(tmp_path / "fit.rbfx", plane.with_values(HEIGHTS))
    model = rbfx.load(tmp_path / "fit.rbfx")
    assert pyproj.CRS(model.crs).to_epsg() == 32654
    grid = rbfx.to_grid(model, 0.01, crs=4301, blank="0.5km")
    lon, lat = np.meshgrid(grid.lon, grid.lat)
    x, y = move(4301, 32654, lon, lat)
    is_near = np.hypot(x[..., None] - X, y[..., None] - Y).min(axis=-1) < 500
    expected = np.where(is_near, model(np.stack([x, y], axis=-1)), np.nan)
    assert_allclose(grid["value"], expected, atol=1e-6)
    assert not is_near.all()


def test_queries_in_another_system(run, plane):
    rbfx.save("fit.rbfx", plane)
    write_layer("sites.gpkg", 4301, x=np.zeros(40), y=np.zeros(40))  # Those are not its points.
    write("mercator.csv", "x,y", *move(4326, 3857, LON, LAT))
    first = run("evaluate fit.rbfx --at sites.gpkg")
    assert first.header == ["longitude", "latitude", "value"]
    assert_allclose(first.numbers.T, [*move(4326, 4301, LON, LAT), HEIGHTS], atol=0.01)
    run("evaluate fit.rbfx --at mercator.csv --at-crs EPSG:3857 -o out.csv")
    for table in ("degrees.csv", "utm.csv", "out.csv", "mercator.csv --crs out.prj"):
        assert_allclose(run(f"evaluate fit.rbfx --at {table}").numbers[:, 2], HEIGHTS, atol=0.01)


def test_degrees_are_never_labelled_as_metres(run):
    write_layer("layer.gpkg", 32654, lon=LON, lat=LAT, east=X.round(), north=Y.round(), h=HEIGHTS)
    line = "--smoothing 0 --grid 6 --blank hull -o map.tif"
    run(f"interpolate layer.gpkg --coords lon,lat --value h {line}")
    assert read("map.tif")[0] is None
    for coords in ("", "--coords east,north"):
        assert run(f"interpolate layer.gpkg {coords} --value h {line}").status == 0
        assert pyproj.CRS(read("map.tif")[0]).to_epsg() == 32654
    run(f"interpolate degrees.csv --crs EPSG:32654 {line}")
    found, x, y, values = read("map.tif")
    assert np.nanmax(np.abs(values - height(found, x, y))) < 0.5


def test_a_false_system_is_overruled(run):
    features = [
        {"type": "Feature", "properties": {"h": h}, "geometry": {"type": "Point", "coordinates": p}}
        for *p, h in zip(X, Y, HEIGHTS, strict=True)
    ]
    Path("metres.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    Path("utm.prj").write_text(pyproj.CRS(32611).to_wkt())
    for data in ("metres.geojson", "utm.csv --data-crs EPSG:32654"):
        run(f"interpolate {data} --crs EPSG:32654 --smoothing 0 --grid 3 --blank hull -o map.csv")
        assert Path("map.csv").read_text().startswith("x,y,")
        found, x, y, values = read("map.csv")
        assert values[4] == pytest.approx(height(found, x, y)[4], abs=0.01)


def test_longitudes_beyond_180_meet_those_of_a_projection():
    fit = rbfx.interpolate(np.column_stack([LON + 41, LAT]), LON + 41, crs=4326)
    grid = rbfx.to_grid(fit, 1000, crs=32601, blank="hull")
    longitude, _ = move(32601, 4326, *np.meshgrid(grid.x, grid.y))
    known = grid["value"].notnull().values
    assert longitude[known].min() < 0 < longitude[known].max()
    assert_allclose(grid["value"].values[known], longitude[known] % 360, atol=1e-8)


def test_a_hull_is_not_torn_by_a_projections_seam():
    fit = rbfx.interpolate(rbfx.lonlat_to_unit(LON + 41, LAT), HEIGHTS, scale=1.0)
    _, y = move(4326, 3857, 180, 36)
    grid = rbfx.to_grid(fit, 1000, bounds=(-20_037_000, 20_037_000, y, y), crs=3857, blank="hull")
    known = grid.x.values[grid["value"].notnull().values[0]]
    assert known.min() < 0 < known.max() and np.abs(known).min() > 20_034_000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--crs EPSG:32653 --bounds 320000,321000,3985000,3986000 --grid 2", "the data lie in"),
        ("--crs EPSG:4326 --cell-size 10", "its size is an angle"),
        ("--data-crs EPSG:2056 --grid 2", "outside the area"),
    ],
)
def test_numbers_that_were_meant_for_another_system_get_a_warning(run, plane, flags, message):
    rbfx.save("fit.rbfx", plane)
    assert message in run(f"evaluate fit.rbfx {flags}").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("utm.csv --at degrees.csv", "--data-crs"),
        ("degrees.csv --at utm.csv", "--at-crs"),
        ("utm.csv --crs EPSG:32654 --at degrees.csv --at-coords lat,lon", "not the data's order"),
        ("utm.csv --coords x --value z --grid 3 --crs EPSG:32654", "two coordinates"),
        ("utm.csv --data-crs EPSG:32654 --crs IAU_2015:49900 --grid 3", "No transformation"),
        ("utm.csv --crs EPSG:32654 -o sites.asc", "share a .prj file with sites.shp"),
    ],
)
def test_what_cannot_be_placed_is_refused_before_the_fit(run, monkeypatch, line, message):
    monkeypatch.setattr("rbfx.interpolate", None)
    write_layer("sites.shp", 4326)
    result = run(f"interpolate {line}")
    assert result.status == 1 and message in result.err


def test_an_unknown_datum_shift_is_not_passed_over(plane):
    with pytest.warns(UserWarning, match="no shift between the datums"):
        rbfx.to_grid(plane, 1000, crs="+proj=utm +zone=54 +ellps=intl")


def test_no_stale_side_file_survives(plane, tmp_path):
    def files_after(name, grid):
        rbfx.write_grid(tmp_path / name, grid)
        return sorted(path.name for path in tmp_path.glob(f"{Path(name).stem}.*"))

    assert files_after("a.tif", rbfx.to_grid(plane, 1000, crs=PACIFIC)) == [
        "a.tif",
        "a.tif.aux.xml",
    ]
    (tmp_path / "a.tif.ovr").touch()
    grid = rbfx.to_grid(plane, 1000)
    assert files_after("a.tif", grid) == ["a.tif"]
    assert files_after("b.asc", grid) == ["b.asc", "b.prj"]
    assert files_after("b.asc", grid.drop_vars("crs")) == ["b.asc"]


def test_a_table_replaces_its_own_prj_file_and_no_other(run, plane):
    rbfx.save("fit.rbfx", plane)
    write_layer("sites.shp", 4326)
    before = Path("sites.prj").read_text()
    for name in ("sites.csv", "out.csv"):
        run(f"evaluate fit.rbfx --grid 3 -o {name}")
    assert Path("sites.prj").read_text() == before
    assert pyproj.CRS(Path("out.prj").read_text()).to_epsg() == 32654
    assert run("interpolate degrees.csv --smoothing 0 --grid 3 -o out.csv").status == 0
    assert not Path("out.prj").exists()


def test_a_failure_leaves_the_side_files(plane, tmp_path, monkeypatch):
    rbfx.write_grid(tmp_path / "a.tif", rbfx.to_grid(plane, 1000, crs=PACIFIC))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("shutil.copyfileobj", fail)
    with pytest.raises(OSError, match="a.tif"):
        rbfx.write_grid(tmp_path / "a.tif", rbfx.to_grid(plane, 1000))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("ending", [".tif", ".nc", ".asc"])
def test_a_large_grid_is_written_whole(plane, tmp_path, monkeypatch, ending):
    monkeypatch.setattr("rbfx._io.gis._MOST_CLASSIC_CELLS", 20)
    monkeypatch.setattr("rbfx._io.gis._CELLS_PER_STRIP", 20)
    path = tmp_path / f"map{ending}"
    rbfx.write_grid(path, rbfx.to_grid(plane, 500))
    found, x, y, values = read(path)
    assert pyproj.CRS(found).to_epsg() == 32654
    assert_allclose(values, plane(np.column_stack([x, y])), atol=1e-6)
    assert path.read_bytes().startswith(b"\x89HDF") == (ending == ".nc")


def test_a_grid_that_was_read_back_and_transposed_keeps_its_place(plane, tmp_path):
    rbfx.write_grid(tmp_path / "map.nc", rbfx.to_grid(plane, 500))
    rbfx.write_grid(
        tmp_path / "map.tif", xarray.load_dataset(tmp_path / "map.nc").transpose("x", "y")
    )
    found, x, y, values = read(tmp_path / "map.tif")
    assert pyproj.CRS(found).to_epsg() == 32654
    assert_allclose(values, plane(np.column_stack([x, y])), atol=1e-6)


def test_the_prj_file_of_the_data_is_not_overwritten(run):
    places = [5e5, 4e6] + 1e3 * np.random.default_rng(0).random((20, 2))
    np.savetxt("survey.xyz", np.c_[places, places[:, 0]])
    Path("survey.prj").write_text(before := pyproj.CRS(32654).to_wkt())
    line = "interpolate survey.xyz --data-crs survey.prj --crs EPSG:4326 --smoothing 0"
    assert run(f"{line} --cell-size 0.002 -o survey.asc").status != 0
    assert Path("survey.prj").read_text() == before
    assert run(f"{line} --cell-size 0.002 -o map.asc").status == 0
