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
import pytest
from numpy.testing import assert_allclose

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
        (lambda: bomb(b"1234", 4000), "line of more than 1 MiB"),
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
