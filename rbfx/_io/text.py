"""The text of a mesh or surface file."""

import io

from charset_normalizer import from_bytes


def decode(content: bytes) -> str:
    """The text in these bytes, with plain line ends.

    A mesh has too few letters to tell one code page from another, so only the commonest is tried.
    """
    match = from_bytes(content, cp_isolation=["utf_8", "utf_16", "cp1252", "latin_1"], threshold=9)
    return io.StringIO(str(match.best()), newline=None).read()
