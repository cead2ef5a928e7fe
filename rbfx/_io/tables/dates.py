"""Dates and times as a coordinate: days since 1970-01-01, in UTC where a zone is given."""

import datetime
import functools
import re

import numpy as np
from dateutil import parser
from jaxtyping import Float

from .table_options import DateOrder

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# dateutil finds a date in any number or month's name, so it is shown only cells of these shapes.
_MONTH = r"[a-z]{3,9}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
DATE = (
    rf"\d{{4}}[-/.](?:\d\d?|{_MONTH})[-/.]\d\d?|\d{{4}}[-/]\d\d?|{_MONTH}[ -]\d{{4}}"
    rf"|(?:\d\d?[-/.]\d\d?[-/.]|{_DAY}[ /-]?{_MONTH},?[ /-]?|{_MONTH} {_DAY},? )(?:\d\d){{1,2}}"
)
_TIME = r"(\d\d?:\d\d[\d:.,]* ?(?:[ap]m)?) ?(?:Z|UTC|GMT)? ?([+-][\d:]{1,5})?"
DATE_AND_TIME = re.compile(rf"({DATE})(?:T?|(?:T|,? +){_TIME})", re.IGNORECASE)


class _Calendar(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """The POSIX rule for two digits. That of dateutil moves with today's date."""
        return year if century_specified or year > 99 else 1969 + (year - 69) % 100


_PARSER = parser.parser(_Calendar())


@functools.lru_cache(2**17)  # A long series repeats its days and its times of day.
def _seconds(text: str, order: DateOrder) -> float | None:
    """Since 1970-01-01, of a date or of a time on that day."""
    either_way = re.match(r"(\d\d?)([-/.])\d+[-/.]", text)
    day_first = bool(either_way and (either_way[2] == "." or order is DateOrder.DAY_FIRST))
    try:
        moment = _PARSER.parse(text, default=_EPOCH, dayfirst=day_first)
        seconds = (moment - _EPOCH).total_seconds()
    except (ValueError, OverflowError):
        return None
    # For dateutil the order is only a hint.
    if either_way and int(either_way[1]) != (moment.day if day_first else moment.month):
        return None
    return seconds


def parse_date(cell: str, order: DateOrder) -> float | None:
    """Days since 1970-01-01, or `None` if the cell is not a date in that order."""
    match = DATE_AND_TIME.fullmatch(cell)
    if match is None:
        return None
    date, time, zone = match.groups("")
    midnight = _seconds(date, order)
    since = _seconds(time + zone, order) if time else 0
    return None if midnight is None or since is None else (midnight + since) / 86400


def is_date(cell: str) -> bool:
    """Whether a cell is a date in either order."""
    return any(parse_date(cell, order) is not None for order in DateOrder)


def as_datetimes(days: Float[np.ndarray, " rows"]) -> np.ndarray:
    """NumPy datetimes in the coarsest of days, seconds and milliseconds that holds them all."""
    moments = np.round(days * 86_400_000).astype(np.int64).astype("datetime64[ms]")
    for unit in ("D", "s"):
        if ((coarse := moments.astype(f"datetime64[{unit}]")) == moments).all():
            return coarse
    return moments
