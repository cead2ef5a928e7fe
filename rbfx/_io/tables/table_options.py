"""What a user can say about a table that the file leaves open."""

import dataclasses
import enum


class DecimalMark(enum.StrEnum):
    """Which of the two marks starts the fraction of a number."""

    POINT = "point"
    COMMA = "comma"


class DateOrder(enum.StrEnum):
    """Which comes first in a date such as 01/02/2024."""

    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """Answers to a table's ambiguities. `None` leaves the answer to the file."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: DecimalMark | None = None
    dates: DateOrder | None = None
    missing: tuple[str, ...] = ()
