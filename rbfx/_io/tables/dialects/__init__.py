"""Text formats with headers or markers of their own. Each turns its file into a plain table."""

from . import fixed_width, foreign, geoeas, geosoft, las, tecplot
from .dialect import Dialect


def as_plain(text: str) -> Dialect:
    """The text without what only its format understands. Every line keeps its number."""
    head = text[: 2**17]
    formats = foreign, las, tecplot, geoeas, geosoft
    found = next(filter(None, (each.recognise(text, head) for each in formats)), Dialect(text))
    return fixed_width.aligned(found)
