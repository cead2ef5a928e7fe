"""From bytes to text."""

import io

import numpy as np

# Tables and meshes have too few letters to tell code pages apart. Offered them all, chardet takes
# "höhe" for Thai and "°C" for Chinese. cp1252 changes no digit and no separator of any of them.
_ENCODINGS = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252"
_HEAD = 2**16


def find_encoding(content: bytes) -> str | None:
    """The encoding of a text, or `None` for binary data."""
    import chardet

    # The only letter outside ASCII may be at the very end. A long tail with none need not be read.
    is_tail_ascii = np.frombuffer(content, np.uint8)[_HEAD:].max(initial=0) < 128
    size = _HEAD if is_tail_ascii else len(content) + 1
    return chardet.detect(content, include_encodings=_ENCODINGS.split(), max_bytes=size)["encoding"]


def decode(content: bytes, encoding: str | None = None) -> str:
    """The text in these bytes, with plain line ends."""
    text = content.decode(encoding or find_encoding(content) or "cp1252", "replace")
    return io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
