"""Geosoft XYZ: comments after a slash, one of which has the names, and a marker for each line."""

import re

from ..rows import is_value
from .dialect import Dialect

_MARKER = r"^[ \t]*(?:line|tie|base|trend|test|random|special)[ \t]+[\w.:-]+[ \t]*$"


def from_geosoft(text: str, head: str) -> Dialect | None:
    slashed = re.match(r"\s*/(?!/)", head)
    marked = re.search(_MARKER + r"\n[ \t]*[-\d.*]", head, re.I | re.M)
    if not (slashed or marked):
        return None
    first = re.search(r"^[ \t]*[-+\d.*].*", head, re.M)
    comments = re.findall(r"^[ \t]*/(?!/)(.*)", head[: first.start()] if first else "", re.M)
    width = len(first[0].replace(",", " ").split()) if first else 0
    words = [comment.replace(",", " ").split() for comment in comments]
    words = [
        w
        for w in words
        if len(w) == width and all(re.match(r"\w", x) and not is_value(x) for x in w)
    ]
    text, count = re.subn(_MARKER, "", text, flags=re.I | re.M)
    note = "read as Geosoft XYZ" + f", without its {count:,} markers of lines" * bool(count)
    return Dialect(
        re.sub(r"(?m)^[ \t]*/.*", "", text), tuple(words[-1] if words else ()), (), (note,)
    )
