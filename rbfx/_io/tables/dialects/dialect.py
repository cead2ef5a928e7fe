"""What a format's header says."""

from typing import NamedTuple


class Dialect(NamedTuple):
    """A plain table's text; and the columns' names and the marks for no data, if they are known."""

    text: str
    names: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def blanked(text: str, end: int) -> str:
    """The text with its lines up to `end` emptied."""
    return "\n" * text.count("\n", 0, end) + text[end:]
