"""Files as field programs write them: the right rows in the right roles, or a refusal."""

import bz2
import gzip
import io
import json
import lzma
import struct
import zipfile
from pathlib import Path

import numpy as np
import pyarrow
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

from rbfx._cli.inputs import read_data
from rbfx._io.tables.table_options import TableOptions

TABLES = Path(__file__).parent / "tables"
EXPECTED = json.loads((TABLES / "expected.json").read_text())
ROWS = [[10.5, 5.5, 1.2], [20.5, 7.5, 2.3], [30.5, 4.5, 3.1], [12.5, 18.5, 1.8], [9.5, 6.5, 2.9]]
PLACES = [[-3.2, 50.4, 1], [2.1, -50.6, 2], [-1.4, 50.3, 3]]


def lines(form, rows=ROWS):
    return "".join(form.format(*row, k=k + 1, id=3 * k**2 + 7) + "\n" for k, row in enumerate(rows))


@pytest.fixture
def read(tmp_path, capsys):
    def read(content, coords=None, value=None, lonlat=False, name="table.txt", **options):
        path = content if isinstance(content, Path) else tmp_path / name
        if path is not content:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        survey = read_data(str(path), coords, value, None, lonlat, TableOptions(**options))
        return survey, capsys.readouterr().err

    return read


@pytest.mark.parametrize("name", EXPECTED)
def test_each_sample_has_its_outcome(read, name):
    case = EXPECTED[name]
    flags = dict(zip(case["flags"], [*case["flags"][1:], None], strict=False))
    arguments = TABLES / name, flags.get("--coords"), flags.get("--value"), "--lonlat" in flags
    remedy = {"pnezd.csv": "--coords 3,2", "sample_ids.csv": "--coords 2,3", "esri_grid.asc": "XYZ"}
    remedy |= {"foam_vector.txt": "--coords", "detection_limit.csv": r"--missing '<\*'"}
    if name in remedy:
        assert "refuse" in case["outcome"]
        with pytest.raises(ValueError, match=remedy[name]):
            read(*arguments)
        return
    survey, _ = read(*arguments)
    assert_allclose(survey.columns.numbers, case["rows"], rtol=1e-14)
    assert [*survey.axes.names, survey.axes.value] == case.get("names") or "names" not in case


KINDS = {
    "value first": ("rain,Northing,Easting\n" + lines("{2},{1},{0}"), ""),
    "named survey": ("P,N,E,Z,D\n" + lines("{id},{1},{0},{2},GS"), "left out column 1 ('P')"),
    "ids last": ("x,y,z,site_id\n" + lines("{0},{1},{2},{id}"), "left out column 4"),
    "wide but plain": ("FID,name,X (m),Y (m),ph\n" + lines("{k},w {k},{0},{1},{2}"), "left out"),
    "labels of digits": ("well,x,y,z\n" + lines("10-{id}.1,{0},{1},{2}"), "left out column 1"),
    "all ids hashed": ("n,x,y,z\n" + lines("#{k},{0},{1},{2}"), "left out column 1"),
    "a row commented out": (lines("{0},{1},{2}") + "#1,2,3\n", "though they hold data: line 6"),
    "surfer blank": (lines("{0} {1} {2}") + "1 2 1.70141e+38\n", "1.70141e+38, a mark"),
    "float32 blank": (lines("{0} {1} {2}") + "1 2 -3.4028235e38\n", "a mark for no data (line 6)"),
    "all in units": ("a;b;c\n" + lines("{0} m;{1}m;{2} °C"), "without its '°C'"),
    "money": ("x,y,price\n" + lines("{0},{1},${2}"), "without its '$'"),
    "names of many words": ("x y z place land\n" + lines("{0} {1} {2} Upper Farm {k} UK"), ""),
    "names that end in numbers": ("x y z place\n" + lines("{0} {1} {2} Farm {k}"), "left out"),
    "a name of two words": ("y x z Station Name\n" + lines("{1} {0} {2} Oak Hill"), "left out"),
    "a label with no name": ("y x z\n" + lines("{1} {0} {2} Oak Hill"), "left out"),
    "a title with numbers": (
        "Lat 51.2, Lon 0.3\n\n# x y z site\n" + lines("{0} {1} {2} S{k}"),
        "ignored line 1",
    ),
    "a title with a pair's names": ("Lat 51.2, Lon 0.3\n\n" + lines("{0} {1} {2} Oak"), "ignored"),
    "a title with a quantity": ("Rainfall totals\n" + lines("{0} {1} {2}"), "ignored line 1"),
    "a unit of two words": ("x,y,t\n" + lines("{0},{1},{2} deg C"), "without its 'deg C'"),
    "addresses": ("x,y,z,at\n" + lines("{0},{1},{2},{id} Upper Road No{k}"), "left out column 4"),
    "a remark": (lines("{0} {1} {2}").replace("2.3", "2.3 very wet"), "words at the end of line 2"),
    "a name inside": (
        "   x name          y    z\n"
        + lines("{0:4} Oak      {1:6} {2:4}").replace("Oak     ", "Old Hill", 2),
        "fixed widths",
    ),
    "overflowing field": (
        lines("{0:6.2f}{1:8.5f}{2:5.1f}"),
        "fixed widths",
    ),
    "geo-eas with units": (
        "Ore 7\n3 5 1 1\nX   m\nY   m\nCu  %\n" + lines("{0} {1} {2}"),
        "Geo-EAS",
    ),
    "geosoft dummies": ("/ X Y MAG\nLINE 1.0\n1 2 *\n" + lines("{0} {1} {2}"), "skipped 1 row"),
    "tecplot elements": (
        'VARIABLES = "X"\n"Y"\n"P"\nZONE N=5, E=2,\n DATAPACKING=POINT\n'
        + lines("{0} {1} {2}")
        + "1 2 3\n2 3 4\n",
        "2 lines of elements",
    ),
    "wrapped las": (
        "~V\nWRAP. YES :\n~W\nNULL. -9.5 :\n~C\nA.M :\nB .FT :\nC. :\n~A\n1\n2 -9.5\n"
        + lines("{0}\n {1} {2}"),
        "skipped 1 row",
    ),
    "wkt with z": ("geom;id\n" + lines("POINT Z ({0} {1} {2});{k}"), "WKT"),
    "xz": (lzma.compress(lines("{0},{1},{2}").encode()), ""),
    "bzip2": (bz2.compress(lines("{0},{1},{2}").encode()), ""),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_files_of_those_kinds(read, kind):
    survey, said = read(KINDS[kind][0])
    assert survey.columns.numbers.tolist() == ROWS and KINDS[kind][1] in said


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon,z\nN50 24.0,W003 12.0,1\nS50 36.0,E002 06.0,2\nN50 18.0,W001 24.0,3\n",
        "lat,lon,z\n50:24:00,-3:12:00,1\n-50:36:00,2:06:00,2\n50:18:00,-1:24:00,3\n",
        "lat\tlon\tz\n50 24 00\t-3 12 00\t1\n-50 36 0\t2 6 0\t2\n50 18 00\t-1 24 00\t3\n",
        "50°24′N 3°12′W 1\n50°36′S 2°06′E 2\n50°18′N 1°24′W 3\n",
        "lon;lat;z\n3,2° W;50,4° N;1\n2,1° E;50,6° S;2\n1,4° W;50,3° N;3\n",
        "lon,lat,z\n3d12m0sW,50d24m0sN,1\n2d6m0sE,50d36m0sS,2\n1d24m0sW,50d18m0sN,3\n",
        "lat,ns,lon,ew,z\n50.4,N,3.2,W,1\n50.6,S,2.1,E,2\n50.3,N,1.4,W,3\n",
        "decimalLatitude,LONG_DD,z\n50.4°,-3.2°,1\n-50.6°,2.1°,2\n50.3°,-1.4°,3\n",
    ],
)
def test_angles(read, text):
    assert_allclose(read(text, lonlat=True)[0].columns.numbers, PLACES, rtol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "197001020600 1\n197001031830 2\n197001040000 3\n",
        "date time z\n1970-01-02 06:00 1\n1970-01-03 18:30 2\n1970-01-04 00:00 3\n",
        "z,DATE,TIME\n1,19700102,600\n2,19700103,1830\n3,19700104,0\n",
        "02.01.1970;6:00 AM;1\n03.01.1970;6:30 PM;2\n04.01.1970;12:00 AM;3\n",
    ],
)
def test_times(read, text):
    survey, _ = read(text)
    assert survey.axes.dated == (True,)
    assert_allclose(survey.columns.numbers, [[1.25, 1], [2 + 18.5 / 24, 2], [3, 3]])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (lines("{0},{1},{2}") + "1,2,-9999\n", "--missing=-9999"),
        (lines("{0},{1},{2}") + "1,2,999.9\n", "--missing=999.9"),
        (lines("{id},{0},{2}"), "looks like ids"),
        ("id,z\n" + lines("{id},{2}"), "looks like ids"),
    ],
)
def test_what_is_doubtful_is_used_but_remarked(read, text, note):
    survey, said = read(text)
    assert len(survey.points) == text.count("\n") - text.startswith("id") and note in said


def test_limits_of_detection_can_be_skipped(read):
    survey, said = read(TABLES / "detection_limit.csv", missing=("<*",))
    assert survey.columns.numbers.tolist() == EXPECTED["detection_limit.csv"]["rows"]
    assert "skipped 2 rows" in said


def test_several_values_and_a_name_with_a_comma(read):
    text = 'x,"a, b",a,b\n1,2,3,4\n2,5,6,7\n'
    assert read(text, "x", "b,a")[0].values.tolist() == [[4, 3], [7, 6]]
    assert read(text, "x", "a, b")[0].values.tolist() == [2, 5]


def bomb(part, count):
    return gzip.compress(part * 2**18) * count


def workbook_bomb():
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        file.writestr("xl/sharedStrings.xml", bytes(2**28))
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1," * 2**20, "line of more than 1 MiB"),
        (lambda: bomb(b"1234", 8), "line of more than 1 MiB"),
        (lambda: bomb(b"1,2\n", 400), "unpacks to more than 100 times"),
        (workbook_bomb, "unpacks to more than 100 times"),
        (lambda: (b"1," * 5000 + b"1\n") * 3, "5,001 columns, and the limit is 4,096"),
        (lambda: gzip.compress(b"1,2\n3,4\n")[:-6], "compression is damaged"),
        (lambda: b"x,y\n1,2\n3,4\n" + b"1," + b"9" * 900_000 + b"x\n", "not a number"),
        (lambda: b"LASF" + bytes(20) + b"\1\4" + bytes(300), "LiDAR"),
        (lambda: "VARIABLES=X,Y\nZONE I=2, DATAPACKING=BLOCK\n1 2\n3 4\n", "DATAPACKING=POINT"),
        (lambda: "t,x,z\n" + lines("0{k}:30,{0},{2}"), "'01:30' is not a number"),
        (lambda: "x,y,z\n" + lines("{0},{1},{2}-{2}"), "'1.2-1.2' is not a number"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content())


@pytest.mark.parametrize("ending", [".shp", ".gpkg", ".geojson"])
def test_layers_of_points(read, tmp_path, ending):
    raw = pytest.importorskip("pyogrio.raw")
    points = np.array([struct.pack("<BI2d", 1, 1, x, y) for x, y, _ in ROWS], object)
    fields = [np.arange(5), np.array(ROWS)[:, 2]]
    path = tmp_path / f"wells{ending}"
    raw.write(path, points, fields, ["id", "ph"], crs="EPSG:32611", geometry_type="Point")
    survey, _ = read(path)
    assert survey.columns.numbers.tolist() == ROWS and survey.axes.crs == "EPSG:32611"
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(ValueError, match="wells.*cannot be read"):
        read(path)


def test_parquet(read, tmp_path):
    frame = pytest.importorskip("pandas").DataFrame(ROWS, [4, 1, 7, 9, 3], ["x", "y", "z"])
    path = tmp_path / "table.parquet"
    frame.to_parquet(path)
    assert read(path)[0].columns.numbers.tolist() == ROWS


def packed_as_zip(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("a.csv.bz2", lambda data: bz2.compress(data, 1)),
        ("unpacked by a browser.csv.gz", bytes),
        ("really text.xls", bytes),
    ],
)
def test_packed_files(read, name, pack):
    content = pack(lines("{0},{1},{2}").encode())
    assert read(content, name=name)[0].columns.numbers.tolist() == ROWS


def test_an_archive_is_refused_with_the_remedy(read):
    with pytest.raises(ValueError, match="unpack it if it is an archive"):
        read(packed_as_zip({"a.csv": "1,2\n"}), name="a.zip")


def test_an_opendocument_sheet(read):
    cell = '<table:table-cell office:value-type="float" office:value="{{{}}}"/>'
    rows = lines(f"<table:table-row>{''.join(map(cell.format, range(3)))}</table:table-row>")
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="A">{rows}</table:table>'.replace("\n", ""),
    }
    assert read(packed_as_zip(members), name="a.ods")[0].columns.numbers.tolist() == ROWS


def test_parquet_keeps_its_types(read, tmp_path):
    days = np.array(["1970-01-02T06", "1970-01-03", "1970-01-05"], "datetime64[ns]")
    table = {
        "day": pyarrow.array(days, pyarrow.timestamp("ns", "Asia/Tokyo")),
        "label": pyarrow.array(["1,5", "a", "b"]).dictionary_encode(),
        "level": np.array([0.1, -999.9, 1.234], np.float32),
    }
    parquet.write_table(pyarrow.table(table), tmp_path / "a.parquet")
    survey, _ = read(tmp_path / "a.parquet", missing=("-999.9",))
    assert survey.columns.numbers.tolist() == [[1.25, table["level"][0]], [4, table["level"][2]]]


def test_geoparquet_with_points_of_its_own(read, tmp_path):
    x, y, z = np.transpose(ROWS)
    table = pyarrow.table({"v": z, "at": pyarrow.StructArray.from_arrays([x, y], ["x", "y"])})
    geo = {"primary_column": "at", "columns": {"at": {"encoding": "point"}}}
    path = tmp_path / "a.parquet"
    parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)
    survey, _ = read(path)
    assert survey.columns.numbers.tolist() == ROWS and survey.axes.crs.is_geographic


def test_geojson_with_nested_and_mixed_properties(read):
    features = [
        {
            "type": "Feature",
            "properties": {"v": z, "tags": {"a": 1}},
            "geometry": {"type": "Point", "coordinates": [x, y]},
        }
        for x, y, z in [*ROWS, (1, 2, "NA")]
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    assert read(text, name="a.geojson")[0].columns.numbers.tolist() == ROWS


def test_an_srid_is_the_coordinate_system(read):
    survey, _ = read("site,z,geom\n" + lines("a,{2},SRID=3857;POINT({0} {1})"))
    assert survey.columns.numbers.tolist() == ROWS and survey.axes.crs == "EPSG:3857"


@pytest.mark.parametrize(
    ("header", "coordinates"),
    [
        ("lat,lon,elevation,T,v", ("lon", "lat")),
        ("x,y,z,copper,v", ("x", "y", "z")),
        ("time,x,y,u,v", ("time", "x", "y")),
        ("a,b,c,d,v", None),
        ("x,y,year,month,v", None),
    ],
)
def test_a_wide_table_has_the_coordinates_that_are_named_so(read, header, coordinates):
    text = f"{header}\n" + lines("{0},{1},{2},{2},{2}")
    if coordinates:
        assert read(text, value="v")[0].axes.names == coordinates
    else:
        with pytest.raises(ValueError, match="5 columns.*--coords"):
            read(text, value="v")


def test_profiles_at_named_points_need_their_third_coordinate_chosen(read):
    with pytest.raises(ValueError, match="5 columns.*--coords"):
        read("lon,lat,depth,salt,v\n" + lines("3,50,{0},{1},{2}"), value="v")


@pytest.mark.slow
def test_directions_cross_north_the_short_way(rbfx_command):
    x = np.linspace(0, 100, 21)
    rows = np.c_[x, 0.6 * (x - 50) % 360]
    np.savetxt("a.csv", rows, "%g", ",", header="x,WindDir", comments="")
    Path("at.csv").write_text("x\n48\n52\n")
    run = rbfx_command("interpolate a.csv --at at.csv --std --save a.rbfx --residuals r.csv")
    assert run.header == ["x", "WindDir", "WindDir_std"]
    assert_allclose(run.numbers[:, 1:], [[358.8, 0], [1.2, 0]], atol=0.1)
    assert_allclose(rbfx_command("evaluate a.rbfx --at at.csv").numbers, run.numbers[:, :2])
    residuals = np.loadtxt("r.csv", delimiter=",", skiprows=1)
    assert_allclose(residuals[:, :2], rows, atol=1e-9)
    assert np.abs(residuals[:, 2]).max() < 0.5
