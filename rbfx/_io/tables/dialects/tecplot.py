"""Tecplot's text format: VARIABLES, and zones of one point a line."""

import re

from .dialect import Dialect

_DATA = r"[ \t]*[-+.\d]"
_RECORDS = re.compile(rf"^(?!{_DATA})[ \t]*\S.*(?:\n(?!{_DATA}).*)*", re.M)


def from_tecplot(text: str, head: str) -> Dialect | None:
    keyword = r"^[ \t]*(?:ZONE|TITLE|DATASETAUXDATA|FILETYPE|#|[-+.\d])|\Z"
    if not (
        found := re.search(rf"^[ \t]*VARIABLES[ \t]*=((?s:.*?))(?={keyword})", head, re.I | re.M)
    ):
        return None
    names = tuple(
        "".join(name) for name in re.findall(r"\"([^\"]*)\"|'([^']*)'|([^\s,]+)", found[1])
    )
    parts, elements = [], 0
    records = _RECORDS.findall(text)
    for record, rows in zip(["", *records], _RECORDS.split(text), strict=True):
        bare = re.sub(r'"[^"]*"', "", record)
        if re.search(r"=\s*(FE)?BLOCK|VARSHARELIST|PASSIVEVARLIST", bare, re.I):
            raise ValueError(
                "it is a Tecplot file whose zones are in blocks or share variables. Export it "
                "again with DATAPACKING=POINT and no sharing."
            )
        lines = rows.split("\n")
        if nodes := re.search(r"\b(?:N|NODES)\s*=\s*(\d+)", bare, re.I):
            # The lines after the nodes list the corners of elements.
            beyond = [k for k, line in enumerate(lines) if line.strip()][int(nodes[1]) :]
            elements += len(beyond)
            lines = lines[: beyond[0]] + [""] * (len(lines) - beyond[0]) if beyond else lines
        parts.append("\n" * record.count("\n") + "\n".join(lines))
    note = "read as Tecplot" + f", without its {elements:,} lines of elements" * bool(elements)
    return Dialect("".join(parts), names, (), (note,))
