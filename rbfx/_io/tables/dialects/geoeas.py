"""Geo-EAS and GSLIB: a title, the number of columns, and then one name a line."""

import re

from ..numbers import is_number
from .dialect import Dialect, blanked


def from_geoeas(text: str, head: str) -> Dialect | None:
    lines = head.split("\n")
    if len(lines) < 4 or not (match := re.fullmatch(r"\s*(\d{1,4})(\s+[-\d.eE+\s]*)?", lines[1])):
        return None
    count = int(match[1])
    names, data = (
        lines[2 : 2 + count],
        [line.replace(",", " ").split() for line in lines[2 + count :][:2]],
    )
    first = next(filter(None, data), [])
    if count < 2 or len(first) != count or not all(map(is_number, first)):
        return None
    if not all(name.strip() and not is_number(name.split()[0]) for name in names):
        return None
    # A unit may follow a name, after some blanks.
    names = tuple(re.split(r"\t|  ", name.strip())[0] for name in names)
    end = sum(map(len, lines[: 2 + count])) + 2 + count
    return Dialect(blanked(text, end), names, ("1E31",), ("read as Geo-EAS",))
