"""Files whose rows of numbers are not points, and would be misread as such."""

import re

_GRID = "Convert it to points with gdal_translate -of XYZ"
_KINDS = {
    r"\A\s*ncols\s+\d+\s+nrows\s": f"an ESRI ASCII grid, not a table of points. {_GRID}",
    r"\A\s*DSAA\s": f"a Surfer grid, not a table of points. {_GRID}",
    r"\Anorth:.*\nsouth:": f"a GRASS ASCII grid, not a table of points. {_GRID}",
    r"^% Coordinates\s*$(?s:.*)^% (Elements|Data)": "a COMSOL export in sections. Export it again "
    "with the data format Spreadsheet",
    r"^% Grid\s*$": "a COMSOL export of a grid. Export it again with the data format Spreadsheet",
    r'\A\s*[\[{]\s*["{\[]': "JSON. If it is GeoJSON, end its name with .geojson",
    r"\A\s*<[?!a-z]": "XML or HTML, not a table. Save it as CSV",
    r"\A(ply\n|# vtk DataFile|\$MeshFormat)": "a mesh, not a table. Export its points as CSV",
}


def refuse_foreign(head: str) -> None:
    for pattern, kind in _KINDS.items():
        if re.search(pattern, head[:4096].lstrip("\n"), re.I | re.M):
            raise ValueError(f"it is {kind}.")
