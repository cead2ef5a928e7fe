"""The text of a mesh or surface file."""

import io

# A mesh has too few letters to tell one code page from another, so only the commonest is offered.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]


def decode(content: bytes) -> str:
    """The text in these bytes, with plain line ends."""
    import chardet

    # The only letter outside ASCII may be in a name at the very end.
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)
    text = content.decode(found["encoding"] or "cp1252", "replace")
    return io.StringIO(text, newline=None).read()
