"""Dates and times as a coordinate: days since 1970-01-01, in UTC where a zone is given."""

import datetime
import re

import numpy as np
from jaxtyping import Float

from .table_options import DateOrder

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|GMT)?(?P<zone>[+-]\d\d(?::?\d\d)?)?)?"
)
_PLAIN = re.compile(r"-?\d*+\.?\d*")
_FORMS = [
    re.compile(form + _TIME, re.I)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\." + _YEAR,
        r"(?P<first>\d\d?)([-/])(?P<next>\d\d?)\2" + _YEAR,
        rf"(?P<day>\d\d?)\.?[ -]{_MONTH}[ -]{_YEAR}",
        rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
        rf"{_MONTH}[ -](?P<year>\d{{4}})",
    )
]


def parse_date(cell: str, order: DateOrder) -> float | None:
    """Days since 1970-01-01, or `None` if the cell is not a date in that order."""
    match = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    if match is None:
        return None
    part = {name: text.lower() for name, text in match.groupdict().items() if text}
    if "first" in part:
        names = ("day", "month") if order is DateOrder.DAY_FIRST else ("month", "day")
        part.update(zip(names, (part["first"], part["next"]), strict=True))
    year = int(part["year"])
    if len(part["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # The POSIX rule.
    month = _MONTHS.index(part["month"]) + 1 if part["month"].isalpha() else int(part["month"])
    hour = int(part.get("hour", 0))
    if "half" in part:
        hour = hour % 12 + 12 * (part["half"] == "pm")
    zone = part.get("zone", "+00").replace(":", "")
    seconds = float(part.get("second", "0").replace(",", "."))
    seconds -= 3600 * int(zone[:3]) + 60 * int(zone[0] + (zone[3:] or "0"))
    try:
        day, minute = int(part.get("day", 1)), int(part.get("minute", 0))
        moment = datetime.datetime(year, month, day, hour, minute, tzinfo=datetime.UTC)
    except ValueError:
        return None
    return ((moment - _EPOCH).total_seconds() + seconds) / 86400


def is_date(cell: str) -> bool:
    """Whether a cell is a date in either order."""
    return not _PLAIN.fullmatch(cell) and any(
        parse_date(cell, order) is not None for order in DateOrder
    )


def as_datetimes(days: Float[np.ndarray, " rows"]) -> np.ndarray:
    """NumPy datetimes in the coarsest of days, seconds and milliseconds that holds them all."""
    moments = np.round(days * 86_400_000).astype(np.int64).astype("datetime64[ms]")
    for unit in ("D", "s"):
        if ((coarse := moments.astype(f"datetime64[{unit}]")) == moments).all():
            return coarse
    return moments
