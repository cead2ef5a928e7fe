"""The library's warnings and errors, with options for its arguments and file lines for its rows."""

import contextlib
import re
import warnings
from collections.abc import Iterator

from .._io.tables.cells import listed
from .._runtime.progress import say
from .inputs import Survey

_AS_OPTIONS = {
    'smoothing="auto"': "--smoothing auto",
    'outliers="drop"': "--outliers drop",
    'transform="auto"': "--transform auto",
    'transform="log"': "--transform log",
    "Otherwise pass None": "Otherwise pass --transform none",
    'scale="auto"; if not, scale=1': "--scale auto; if not, 1 for each coordinate",
    "`smoothing`": "--smoothing",
    "`scale`": "--scale",
    "`bounds`": "--limits",
    "`weights`": "--weights",
    "`drift`": "--drift",
    "`period`": "--period",
    "`std`": "--std",
    "`quantiles`": "--quantiles",
    "`above`": "--above",
    "`simulations`": "--simulations",
    "`sample`": "--simulations",
}
_ROWS = re.compile(r"\brows? (\d+(?:, \d+)*)(, \.\.\.)?(?:, counted from 0)?")
_COVARIATE = re.compile(r"Covariate (\d+)")


@contextlib.contextmanager
def in_command_words(survey: Survey | None = None) -> Iterator[None]:
    """Reword what the block warns of and raises. `survey` is what it fits, if anything."""
    with warnings.catch_warnings(record=True) as caught:
        try:
            yield
        except ValueError as error:
            raise ValueError(_reworded(str(error), survey)) from error
    for warning in caught:
        say(f"warning: {_reworded(str(warning.message), survey)}")


def _reworded(text: str, survey: Survey | None) -> str:
    if survey is not None:
        lines = survey.columns.lines
        names = survey.axes.covariates

        def as_lines(rows: re.Match[str]) -> str:
            found = listed(lines[int(row)] for row in rows[1].split(","))
            return found if found.endswith("...") else found + (rows[2] or "")

        text = _ROWS.sub(as_lines, text)
        text = re.sub(r"\b(line \d+) are\b", r"\1 is", text)
        text = _COVARIATE.sub(lambda found: f"The covariate {names[int(found[1])]!r}", text)
    for argument, option in _AS_OPTIONS.items():
        text = text.replace(argument, option)
    return text
