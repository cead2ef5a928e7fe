"""Tables as people save them give the numbers of the clean one, or a message with the cause."""

import csv
import datetime
import io

import numpy as np
import pytest

from rbfx._io.tables.columns import read_columns
from rbfx._io.tables.table import read_table
from rbfx._io.tables.table_options import DateOrder, DecimalMark, TableOptions
from rbfx._io.tables.writing import write_csv

CLEAN = "x,y,höhe\n0.5,-6.25,1870.5\n1.5,2,793\n12.75,0.125,-7.5\n3,4.5,690\n"
NUMBERS = [[0.5, -6.25, 1870.5], [1.5, 2, 793], [12.75, 0.125, -7.5], [3, 4.5, 690]]
NAMES = ["x", "y", "höhe"]
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(path, TableOptions(**options), names)
        chosen = [table.find(name) for name in names] or table.numeric
        return read_columns(table, chosen, TableOptions(**options))

    return read


def each_line(text, form):
    return "".join(form.format(line) + "\n" for line in text.splitlines())


def quoted(text, separator=","):
    return each_line(text.replace(separator, '","'), '"{}"')


WITH_HEADER = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": each_line(CLEAN.replace(",", "   "), "  {} "),
    "tabs and spaces": each_line(CLEAN, "{}").replace(",", " ", 1).replace(",", " \t"),
    "tabs for alignment": CLEAN.replace(",", "\t").replace("\t2\t", "\t\t2\t\t"),
    "space after comma": CLEAN.replace(",", ", "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "decimal commas in quotes": quoted(GERMAN, ";"),
    "thousands points": GERMAN.replace("1870", "1.870"),
    "thousands spaces": GERMAN.replace("1870", "1\u00a0870"),
    "thousands commas": CLEAN.replace("1870.5", '"1,870.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "accounting minus": CLEAN.replace("-7.5", "(7.5)"),
    "fortran exponent": CLEAN.replace("793", "7.93D+02"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("ö", "o\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "end-of-file byte": CLEAN + "\x1a",
    "title": "Survey of 1999, sheet 3\n\n" + CLEAN,
    "title with as many fields": "Survey, Kansas, spring\n" + CLEAN,
    "padded metadata": "Rows,4,\nExported,2024-01-05,\n,,\n" + CLEAN,
    "comments": "# one, two, three\n% 1,2,3\n" + CLEAN.replace("\n3,", "\n# 9,9,9\n3,"),
    "header as a comment": "# " + CLEAN.replace(",", " "),
    "header with another separator": "x y höhe\n" + BODY,
    "separator line": "sep=;\n" + GERMAN,
    "units": CLEAN.replace("\n", "\nm,m,ft\n", 1),
    "case and padding": CLEAN.replace("x,y,höhe", " X ,Y\t, HÖHE "),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "quoted": quoted(CLEAN),
    "trailing separator": each_line(CLEAN, "{},"),
    "text column": each_line(CLEAN, '"Site 7, ""old""\nwell",{}'),
    "a comment's mark in a text": each_line(CLEAN, '"Site 7\n# old",{}'),
    "remarks with numbers": each_line(CLEAN.replace(",", " "), "{} # run 4"),
    "cp1252 from DOS": (CLEAN + "\x1a").encode("cp1252"),
    "text column and tabs": each_line(CLEAN.replace(",", "\t"), "Site 7\t{}"),
    "quoted text and spaces": each_line(CLEAN.replace(",", " "), '"Site 7" {}'),
    "remarks on some rows": CLEAN.replace("höhe", "höhe,note").replace("793", "793,wet"),
    "footer": CLEAN + "\nSource: the survey\n",
    "totals": each_line(CLEAN, "a,{}") + "Total,17.75,0.375,3346\n",
    "a label like a total": each_line(CLEAN, "{},Total"),
    "a label between numbers": "x y site höhe state\n"
    + "".join(f"{x} {y} Oak {z} good\n" for x, y, z in NUMBERS),
    "spaces and a tab": "x y\thöhe\n" + "".join(f"{x} {y}\t{z}\n" for x, y, z in NUMBERS),
}


@pytest.mark.parametrize("form", WITH_HEADER)
def test_columns_by_name(read, form):
    assert read(WITH_HEADER[form]).numbers.tolist() == NUMBERS


@pytest.mark.parametrize("above", ["", "Surveyed heights\n", "Heights, 1999\n\n", "4\n", "# a b\n"])
@pytest.mark.parametrize("separator, mark", [",.", ";,", "\t.", "\t,", " .", " ,"])
def test_no_header(read, above, separator, mark):
    text = above + BODY.replace(",", "!").replace(".", mark).replace("!", separator)
    assert read(text, []).numbers.tolist() == NUMBERS


@pytest.mark.parametrize(
    "page, name", [("cp1251", "Высота"), ("cp1250", "výška ř"), ("gbk", "高度")]
)
def test_another_code_page_changes_no_number_and_its_names_need_the_option(read, page, name):
    content = CLEAN.replace("höhe", name).encode(page)
    assert read(content, []).numbers.tolist() == NUMBERS
    assert read(content, ["x", "y", name], encoding=page).numbers.tolist() == NUMBERS
    with pytest.raises(ValueError, match="no column.*--encoding"):
        read(content, [name])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_the_first_letter_outside_ascii_may_come_late(read, encoding):
    text = "x;z\n" + "1;2,5\n" * 40_000 + "1;3\u00a0000,5\n"
    assert read(text.encode(encoding), ["z"]).numbers[-1, 0] == 3000.5


def test_a_header_tells_thousands_from_decimal_commas(read):
    assert read("x,y\n1 000,2 500\n3 000,4 500\n", []).numbers.tolist() == [
        [1e3, 2500],
        [3e3, 4500],
    ]


def test_a_year_before_a_comma_has_no_decimals(read):
    assert read("2 Jan 1970,5\n3 Jan 1970,6\n", []).numbers.tolist() == [[1, 5], [2, 6]]


def test_blocks_that_arrow_refuses_keep_their_rows(read, monkeypatch):
    monkeypatch.setattr("rbfx._io.tables.columns._BLOCK", 2)
    columns = read("z\n1.5\n2\n3*\nn/a\nNA\n6\n<1\n8\n", ["z"], missing=("<*",))
    assert columns.numbers[:, 0].tolist() == [1.5, 2, 3, 6, 8]
    assert columns.lines.tolist() == [2, 3, 4, 7, 9]


@pytest.mark.parametrize("separator", ", ")
def test_blocks_of_a_long_text_keep_their_lines(read, monkeypatch, separator):
    monkeypatch.setattr("rbfx._io.tables.records._BLOCK", 20)
    ragged = CLEAN.replace("höhe", "höhe,note").replace("793", "793,wet\n\n# dry")
    text = "Survey\n" + ragged + ragged.partition("\n")[2]
    columns = read(text.replace(",", separator))
    assert columns.numbers.tolist() == 2 * NUMBERS
    assert columns.lines.tolist() == [3, 4, 7, 8, 9, 10, 13, 14]


@pytest.mark.parametrize("shift", ["", " ", "  "])
def test_a_letter_across_the_end_of_the_sample_for_the_encoding(read, shift):
    assert read(shift + CLEAN + f"# {'高' * 50_000}\n").numbers.tolist() == NUMBERS


def test_names_that_are_numbers(read):
    assert read("x,y,2020\n" + BODY, ["x", "y", "2020"]).numbers.tolist() == NUMBERS
    assert read("x,y,2020\n" + BODY, []).numbers.tolist() == NUMBERS


def test_one_column(read):
    assert read("t\n1,5\n2,25\n", ["t"]).numbers.tolist() == [[1.5], [2.25]]
    assert read("1.5\n2.25\n", []).numbers.tolist() == [[1.5], [2.25]]


@pytest.mark.parametrize("mark", ["", "NA", "NaN", "n/a", "#N/A", "#DIV/0!", "-", "-9999.0"])
def test_rows_with_a_missing_value_are_skipped_and_counted(read, mark):
    columns = read(CLEAN.replace("0.5,-", f"{mark},-").replace("690", mark), missing=("-9999",))
    assert columns.numbers.tolist() == NUMBERS[1:3]
    assert columns.lines.tolist() == [3, 4]
    assert "skipped 2 rows with a missing value (lines 2, 5)" in columns.notes


def test_a_gap_in_an_unused_column_skips_nothing(read):
    assert len(read(CLEAN.replace(",2,", ",,"), ["x", "höhe"]).numbers) == 4


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d %b %Y %H:%M",
        '"%B %d, %Y %H:%M"',
    ],
)
def test_dates(read, form):
    moments = [datetime.datetime(1999, 2, 3, 0, 30), datetime.datetime(2024, 1, 31, 18)]
    columns = read("t,z\n" + "".join(f"{m.strftime(form)},1\n" for m in moments), ["t", "z"])
    days = [(m - datetime.datetime(1970, 1, 1)) / datetime.timedelta(days=1) for m in moments]
    assert columns.dated == (True, False)
    np.testing.assert_allclose(columns.numbers[:, 0], days, rtol=1e-15)


@pytest.mark.parametrize(
    "cell, days",
    [
        ("1970-01-03T", 2),
        ("3rd Jan 70", 2),
        ("February 1970", 31),
        ("1970-02", 31),
        ("01.01.68", 35794),
        ("1970-01-03 06:00 UTC+06", 2),
        ("1970-01-03T00:00:43.2", 2.0005),
    ],
)
def test_other_spellings_of_a_date(read, cell, days):
    assert read(f"t;z\n{cell};1\n", ["t"]).numbers[0, 0] == pytest.approx(days, rel=1e-14)


@pytest.mark.parametrize("cell", ["2024-02-30", "2024-13-01", "01/31/2024", "2024-01-05 12:00 EST"])
def test_a_date_is_never_bent_to_fit(read, cell):
    with pytest.raises(ValueError, match="line 4"):
        read(f"t,z\n30/01/2024,1\n31/01/2024,2\n{cell},3\n", ["t"], dates=DateOrder.DAY_FIRST)


def test_dates_of_one_month_are_not_numbers_with_a_unit(read):
    assert read("t,z\n2 Jan 1970,1\n3 Jan 1970,2\n", ["t"]).numbers.tolist() == [[1], [2]]


def test_one_doubtful_number_in_a_long_table_is_found(read):
    with pytest.raises(ValueError, match="line 1503.*1234.*--decimal"):
        read("a\tz\n" + "1\t2\n" * 1501 + "1\t1,234\n" + "1\t2\n" * 1500, ["a", "z"])


def test_time_zones_and_a_time_between_spaces(read):
    text = "1970-01-02 05:30+05:30 1\n1970-01-02 18:00-06:00 2\n"
    assert read(text, []).numbers.tolist() == [[1, 1], [2, 2]]


def test_an_ambiguous_date_needs_its_order(read):
    text = "t,z\n01/02/1970,1\n01/03/1970,2\n"
    with pytest.raises(ValueError, match="line 2.*'01/02/1970'.*--dates"):
        read(text, ["t"])
    assert read(text, ["t"], dates=DateOrder.DAY_FIRST).numbers.tolist() == [[31], [59]]
    assert read(text, ["t"], dates=DateOrder.MONTH_FIRST).numbers.tolist() == [[1], [2]]


@pytest.mark.parametrize(
    "text, point, comma", [("a\tz\n1\t1,234\n", 1234, 1.234), ("a;z\n1,5;1.234\n", 1.234, 1234)]
)
def test_an_ambiguous_number_needs_its_decimal_mark(read, text, point, comma):
    with pytest.raises(ValueError, match="line 2.*1234.*--decimal"):
        read(text, ["a", "z"])
    assert read(text, ["a", "z"], decimal=DecimalMark.POINT).numbers[0, 1] == point
    assert read(text, ["a", "z"], decimal=DecimalMark.COMMA).numbers[0, 1] == comma


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "empty"),
        ("x,y,höhe\n", "no rows of numbers"),
        (bytes(range(256)) * 4, "binary"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
        (CLEAN.replace("0.5,-", "about 0.5,-"), "line 2, column 1 .*'about 0.5' is not a number"),
        (CLEAN.replace(",2,", ',"2,'), "line 3 opens a quote"),
        (CLEAN + CLEAN, "line 6.*'x' is not a number"),
        (CLEAN.replace("793", "7_93"), "line 3.*not a number"),
        (CLEAN.replace("793", "inf"), "line 3.*infinite"),
        (CLEAN.replace("12.75", "12,75"), "line 4 has 4 fields"),
        (GERMAN.replace("12,75", "12.75"), "line 4.*another way"),
        (CLEAN.replace("793", '"793'), "line 3 opens a quote"),
        (CLEAN.replace("x,", ""), "line 1 has 2 names but line 2 has 3 fields"),
        (CLEAN.replace("x,", "w,x,"), "line 1 has 4 names but line 2 has 3 fields"),
        (CLEAN.replace("höhe", "hohe"), "no column 'höhe'.*Did you mean 'hohe'"),
        (CLEAN.replace("y", "x"), "same name"),
        (each_line(CLEAN, "{},1").replace("2,793", "793").replace("e,1", "e,w"), "line 3 has 3"),
    ],
)
def test_what_cannot_be_read_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_workbook(read):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.active.append(["About this survey"])
    for title, shift in (("Spring", 0), ("Autumn", 1)):
        sheet = book.create_sheet(title)
        for row in (["Survey"], [], [None, "day", *NAMES]):
            sheet.append(row)
        for day, row in enumerate(NUMBERS, 1):
            sheet.append([None, datetime.date(1970, 1, day + shift), *row])
    data = io.BytesIO()
    book.save(data)
    assert read(data.getvalue()).numbers.tolist() == NUMBERS
    assert read(data.getvalue(), ["day"], sheet="autumn").numbers[:, 0].tolist() == [1, 2, 3, 4]
    with pytest.raises(ValueError, match="no sheet 'Winter'.*'Autumn'"):
        read(data.getvalue(), sheet="Winter")


@pytest.mark.parametrize(
    "name, reference",
    [
        ("Table_5_11.txt", {}),
        ("Table_5_23.txt", {}),
        ("tut_ship.xyz", {}),
        ("mcycle.csv", {"delimiter": ",", "skiprows": 1}),
        ("sic2004_val.csv", {"delimiter": ",", "skiprows": 1}),
    ],
)
def test_public_data_against_numpy(shared, name, reference):
    path = shared(f"data/{name}")
    table = read_table(path)
    np.testing.assert_array_equal(
        read_columns(table, table.numeric).numbers, np.loadtxt(path, **reference)
    )


def test_six_names_over_seven_fields(shared):
    table = read_table(shared("data/co2-mm-mlo.csv"))
    with pytest.raises(ValueError, match="line 1 has 6 names but line 2 has 7 fields"):
        table.find("Average")
    columns = read_columns(table, [table.find("2"), table.find("3")])
    assert columns.numbers[0].tolist() == [1958.2027, 315.71]


@pytest.mark.parametrize("separator", ",;")
def test_a_written_name_is_never_a_formula(separator):
    names = ["=1+1", " +x", "-y", "@z", "\t=a", "a;=b", 'c,"=d', "2020"]
    file = io.StringIO()
    write_csv(file, names, [np.zeros(1)] * len(names))
    header = next(csv.reader(io.StringIO(file.getvalue()), delimiter=separator))
    assert not any(cell.strip().startswith(tuple("=+-@")) or cell == "2020" for cell in header)
    assert separator == ";" or len(header) == len(names)
