"""The syntax of an Abaqus input file, after "Input Syntax Rules" in its manual.

A line `*Keyword, parameter=value, ...` is followed by lines of data. `**` starts a comment. Case
and blanks do not matter outside quotes.
"""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..text import decode
from .mesh_file import UnsupportedForm


class Keyword(NamedTuple):
    """A keyword with its data. Its name and its parameters' are in capitals, without blanks."""

    name: str
    parameters: dict[str, str]
    lines: list[str]

    @property
    def rows(self) -> list[list[str]]:
        """The fields of each line of data. A comma may end a line."""
        return [_fields(line.rstrip(", \t")) for line in self.lines]


def parse_keywords(text: str, folder: Path) -> list[Keyword]:
    """The keywords of a file in this folder, and of the files that it includes."""
    keywords = [Keyword("", {}, [])]
    for line in _lines(text, folder):
        if line.startswith("*"):
            keywords.append(_keyword(line))
        else:
            keywords[-1].lines.append(line)
    return keywords[1:]


def _lines(text: str, folder: Path) -> Iterator[str]:
    """Lines without comments, with each keyword on one, and with other files in their places."""
    lines = [line for line in map(str.strip, text.split("\n")) if line and line[:2] != "**"]
    start = ""
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        line = start + line
        start = ""
        if not line.startswith("*"):
            yield line
        elif line.endswith(",") and re.match(r"[^*].*=|(generate|internal)\b", following, re.I):
            start = line
        else:
            keyword = _keyword(line)
            if keyword.name != "INCLUDE":
                yield line
            if "INPUT" in keyword.parameters and keyword.name in ("INCLUDE", "NODE", "ELEMENT"):
                included = included_file(folder, keyword.parameters["INPUT"])
                yield from _lines(decode(included.read_bytes()), folder)


def included_file(folder: Path, name: str) -> Path:
    """A file that an input deck names, perhaps as Windows does."""
    path = folder / name.replace("\\", "/")
    if not path.is_file():
        raise UnsupportedForm(f"includes a missing file, {name}", f"Put it in {folder.resolve()}.")
    return path


def _keyword(line: str) -> Keyword:
    name, *fields = re.findall(r'(?:"[^"]*"|[^,])+', line[1:]) or [""]
    parameters = {}
    for field in fields:
        key, _, value = field.partition("=")
        parameters[_canonical(key)] = value.strip().strip('"')
    return Keyword(_canonical(name), parameters, lines=[])


def _canonical(word: str) -> str:
    return "".join(word.split()).upper()


def _fields(line: str) -> list[str]:
    fields = next(csv.reader([line], skipinitialspace=True)) if '"' in line else line.split(",")
    return [field.strip().replace('"', "") for field in fields]
