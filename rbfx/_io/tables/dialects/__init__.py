"""Text formats with headers or markers of their own. Each turns its file into a plain table."""

from .dialect import Dialect
from .fixed_width import aligned
from .foreign import refuse_foreign
from .geoeas import from_geoeas
from .geosoft import from_geosoft
from .las import from_las
from .tecplot import from_tecplot


def as_plain(text: str) -> Dialect:
    """The text without what only its format understands. Every line keeps its number."""
    refuse_foreign(head := text[: 2**17])
    formats = from_las, from_tecplot, from_geoeas, from_geosoft
    return aligned(next(filter(None, (read(text, head) for read in formats)), Dialect(text)))
