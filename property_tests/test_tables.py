"""Laws of reading and writing tables."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rbfx._io.tables.columns import read_columns
from rbfx._io.tables.table import read_table
from rbfx._io.tables.table_options import DecimalMark, TableOptions
from rbfx._io.tables.writing import write_csv

from .strategies import clouds

NUMBERS = arrays(
    np.float64,
    st.tuples(st.integers(1, 6), st.integers(2, 4)),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)
NAMES = ["=east", "north, m", "höhe", "# of hits"]


def read(folder, data, names=(), options=None):
    (folder / "table").write_bytes(data)
    table = read_table(folder / "table", options, names)
    return read_columns(table, [table.find(name) for name in names] or table.numeric, options)


@given(NUMBERS, st.permutations(NAMES))
def test_what_is_written_reads_back_exactly(tmp_path_factory, numbers, names):
    names = names[: numbers.shape[1]]
    file = io.StringIO()
    write_csv(file, names, list(numbers.T))
    columns = read(tmp_path_factory.mktemp("table"), file.getvalue().encode(), names)
    np.testing.assert_array_equal(columns.numbers, numbers)


@pytest.mark.slow
@settings(max_examples=200)
@given(
    NUMBERS,
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([[], ["Höhen"], ["# 1 2 3", ""]]),
    st.booleans(),
)
def test_the_way_of_saving_changes_no_number(
    tmp_path_factory, numbers, marks, line_end, encoding, above, headed
):
    separator, decimal = marks
    rows = [[repr(x).replace(".", decimal) for x in row] for row in numbers.tolist()]
    header = [list("abcd")[: numbers.shape[1]]] if headed else []
    text = line_end.join(above + [separator.join(row) for row in header + rows])
    options = TableOptions(decimal=DecimalMark.COMMA if decimal == "," else None)
    columns = read(tmp_path_factory.mktemp("table"), text.encode(encoding), options=options)
    np.testing.assert_array_equal(columns.numbers, numbers)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.text(alphabet='0123456789,,;. \t\n\n"-/:e#xNA', max_size=60))
def test_any_text_is_read_or_refused_by_name(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("table")
    try:
        assert np.isfinite(read(folder, text.encode()).numbers).all()
    except ValueError as error:
        assert str(error).startswith(str(folder))
        assert "iterable" not in str(error)
        assert "sequence" not in str(error)


ODD_LINES = ["", "# note", "> segment", "NA{s}1{s}1{s}a", "1{s}2{s}3*{s}b", '1{s}2{s}3{s}"c\nd"']


@pytest.mark.slow
@settings(max_examples=6)
@given(
    clouds(1500, 3),
    st.sampled_from([",.", ";,", "\t.", " ."]),
    st.lists(st.tuples(st.integers(5, 1494), st.sampled_from(ODD_LINES)), max_size=30),
    st.booleans(),
)
def test_odd_lines_move_no_number_and_no_line(tmp_path_factory, numbers, marks, odd, dated):
    separator, decimal = marks
    lines = []
    for row in numbers.tolist():
        fields = [repr(x).replace(".", decimal) for x in row]
        if dated:
            fields[0] = str(np.datetime64(int(1e9 * row[0]), "s"))
        lines.append(separator.join([*fields, "station"]))
    for place, template in odd:
        line = template.format(s=separator)
        if dated and line.startswith("1"):
            line = line.replace("1", "2001-02-03", 1)
        if not (separator == " " and "\n" in line):
            lines.insert(place, line)
    columns = read(tmp_path_factory.mktemp("table"), "\n".join(lines).encode())
    starts = np.cumsum([1] + [line.count("\n") + 1 for line in lines])
    plain = [starts[k] for k, line in enumerate(lines) if line.endswith("station")]
    found = columns.numbers[np.isin(columns.lines, plain)]
    np.testing.assert_array_equal(found[:, 1:], numbers[:, 1:])
    first = np.trunc(1e9 * numbers[:, 0]) / 86400 if dated else numbers[:, 0]
    np.testing.assert_allclose(found[:, 0], first, rtol=1e-15)
