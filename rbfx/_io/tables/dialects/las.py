"""Well logs in the Log ASCII Standard: sections after a tilde, with the data in the last."""

import re

from .dialect import Dialect, blanked


def _unwrapped(text: str, width: int) -> str:
    """Each depth's values on the line where they start."""
    lines, start, count = text.split("\n"), 0, 0
    for number, line in enumerate(lines):
        if line.lstrip().startswith("#") or not line.strip():
            continue
        if count % width == 0:
            start = number
        else:
            lines[start], lines[number] = f"{lines[start]} {line}", ""
        count += len(line.split())
    return "\n".join(lines)


def from_las(text: str, head: str) -> Dialect | None:
    if not re.match(r"(?:[ \t]*(?:#.*)?\n)*+[ \t]*~V", head, re.I):
        return None
    curves = re.search(r"^[ \t]*~(?:C|Log_Def).*\n([^~]*)", head, re.I | re.M)
    data = re.search(r"^[ \t]*~(?:A|Log_Data).*", text, re.I | re.M)
    names = (
        tuple(re.findall(r"^[ \t]*([^#\s.][^.\n]*?)[ \t]*\.", curves[1], re.M)) if curves else ()
    )
    if not (data and names):
        raise ValueError("it is a LAS log with no ~Curve or no ~ASCII section. Export it again.")
    null = re.search(r"^[ \t]*NULL[ \t]*\.\S*[ \t]+([^\s:]+)", head, re.I | re.M)
    plain = blanked(text, data.end()).partition("~")[0]
    if re.search(r"^[ \t]*WRAP[ \t]*\.[ \t]*YES", head, re.I | re.M):
        plain = _unwrapped(plain, len(names))
    return Dialect(plain, names, (null[1],) if null else (), ("read as a LAS log",))
