"""Text formats with headers or markers of their own. Each turns its file into a plain table."""

import re
from typing import NamedTuple

from .cells import is_value
from .numbers import is_number

_HEAD = 2**17
_GRID = "grid, not a table of points. Convert it to points with gdal_translate -of XYZ"
_SPREADSHEET = "Export it again with the data format Spreadsheet"
# Files whose rows of numbers are not points, and would be misread as such.
_FOREIGN = {
    r"\A\s*ncols\s+\d+\s+nrows\s": f"an ESRI ASCII {_GRID}",
    r"\A\s*DSAA\s": f"a Surfer {_GRID}",
    r"\Anorth:.*\nsouth:": f"a GRASS ASCII {_GRID}",
    r"^% Coordinates\s*$(?s:.*)^% (Elements|Data)": f"a COMSOL export in sections. {_SPREADSHEET}",
    r"^% Grid\s*$": f"a COMSOL export of a grid. {_SPREADSHEET}",
    r'\A\s*[\[{]\s*["{\[]': "JSON. If it is GeoJSON, end its name with .geojson",
    r"\A\s*<[?!a-z]": "XML or HTML, not a table. Save it as CSV",
    r"\A(ply\n|# vtk DataFile|\$MeshFormat)": "a mesh, not a table. Export its points as CSV",
}


class PlainText(NamedTuple):
    """A table's text, and what its format declares: the names, and the marks for no data."""

    text: str
    note: str = ""
    names: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()


def as_plain(text: str) -> PlainText:
    """The text without what only its format understands. Every line keeps its number."""
    for pattern, kind in _FOREIGN.items():
        if re.search(pattern, text[:4096].lstrip("\n"), re.I | re.M):
            raise ValueError(f"it is {kind}.")
    return _las(text) or _tecplot(text) or _geoeas(text) or _geosoft(text) or PlainText(text)


def _blanked(text: str, end: int) -> str:
    return "\n" * text.count("\n", 0, end) + text[end:]


def _geoeas(text: str) -> PlainText | None:
    """Geo-EAS and GSLIB: a title, the number of columns, and then one name a line."""
    header = re.match(
        r".*\n[ \t]*(\d{1,4})(?:[ \t][-\d.eE+ \t]*)?\n((?:[ \t]*[^-+.\d\s].*\n)+)\s*(.*)", text
    )
    if header is None:
        return None
    # A unit may follow a name, after some blanks.
    names = tuple(re.split(r"\t|  ", line.strip())[0] for line in header[2].splitlines())
    first = header[3].replace(",", " ").split()
    if not (2 <= int(header[1]) == len(names) == len(first) and all(map(is_number, first))):
        return None
    return PlainText(_blanked(text, header.end(2)), "read as Geo-EAS", names, ("1E31",))


def _geosoft(text: str) -> PlainText | None:
    """Geosoft XYZ: comments after a slash, one with the names, and a marker for each line."""
    head = text[:_HEAD]
    marker = r"(?im)^[ \t]*(?:line|tie|base|trend|test|random|special)[ \t]+[\w.:-]+[ \t]*$"
    first = re.search(r"(?m)^[ \t]*[-+\d.*].*", head)
    if not (first and (re.match(r"\s*/(?!/)", head) or re.search(marker + r"\n *[-\d.*]", head))):
        return None
    names = ()
    for comment in re.findall(r"(?m)^[ \t]*/(?!/)(.*)", head[: first.start()]):
        words = comment.replace(",", " ").split()
        fits = len(words) == len(first[0].replace(",", " ").split())
        if fits and all(re.match(r"\w", word) and not is_value(word) for word in words):
            names = tuple(words)
    text, count = re.subn(marker, "", text)
    note = "read as Geosoft XYZ" + f", without its {count:,} markers of lines" * bool(count)
    return PlainText(re.sub(r"(?m)^[ \t]*/.*", "", text), note, names)


def _las(text: str) -> PlainText | None:
    """The Log ASCII Standard for wells: sections after a tilde, with the data in the last."""
    head = text[:_HEAD]
    if not re.match(r"(?i)(?:[ \t]*(?:#.*)?\n)*+[ \t]*~V", head):
        return None
    curves = re.search(r"(?im)^[ \t]*~(?:C|Log_Def).*\n([^~]*)", head)
    names = re.findall(r"(?m)^[ \t]*([^#\s.][^.\n]*?)[ \t]*\.", curves[1] if curves else "")
    data = re.search(r"(?im)^[ \t]*~(?:A|Log_Data).*", text)
    if not (data and names):
        raise ValueError("it is a LAS log with no ~Curve or no ~ASCII section. Export it again.")
    null = re.findall(r"(?im)^[ \t]*NULL[ \t]*\.\S*[ \t]+([^\s:]+)", head)
    text = _blanked(text, data.end()).partition("~")[0]
    if re.search(r"(?im)^[ \t]*WRAP[ \t]*\.[ \t]*YES", head):
        text = re.sub(
            rf"\S+(?:\s+\S+){{{len(names) - 1}}}",  # One depth's values go to their first line.
            lambda depth: " ".join(depth[0].split()) + "\n" * depth[0].count("\n"),
            re.sub(r"#.*", "", text),
        )
    return PlainText(text, "read as a LAS log", tuple(names), tuple(null[:1]))


def _tecplot(text: str) -> PlainText | None:
    """Tecplot: VARIABLES, and zones of one point a line."""
    keyword = r"^[ \t]*(?:ZONE|TITLE|DATASETAUXDATA|FILETYPE|#|[-+.\d])|\Z"
    variables = re.search(rf"(?ims)^[ \t]*VARIABLES[ \t]*=(.*?)(?={keyword})", text[:_HEAD])
    if variables is None:
        return None
    names = map("".join, re.findall(r"\"([^\"]*)\"|'([^']*)'|([^\s,]+)", variables[1]))
    records = re.compile(r"(?m)^(?![ \t]*[-+.\d])[ \t]*\S.*(?:\n(?![ \t]*[-+.\d]).*)*")
    zones = []
    elements = 0
    for record, rows in zip(["", *records.findall(text)], records.split(text), strict=True):
        settings = re.sub(r'"[^"]*"', "", record)
        if re.search(r"(?i)=\s*(FE)?BLOCK|VARSHARELIST|PASSIVEVARLIST", settings):
            raise ValueError(
                "it is a Tecplot file whose zones are in blocks or share variables. Export it "
                "again with DATAPACKING=POINT and no sharing."
            )
        lines = rows.split("\n")
        nodes = re.search(r"(?i)\b(?:N|NODES)\s*=\s*(\d+)", settings)
        filled = [number for number, line in enumerate(lines) if line.strip()]
        for number in filled[int(nodes[1]) :] if nodes else ():  # The corners of elements.
            lines[number] = ""
            elements += 1
        zones.append("\n" * record.count("\n") + "\n".join(lines))
    note = "read as Tecplot" + f", without its {elements:,} lines of elements" * bool(elements)
    return PlainText("".join(zones), note, tuple(names))
