"""A file's bytes, the limits on size, and the errors of the libraries that read it."""

import contextlib
import io
from collections.abc import Iterator
from typing import BinaryIO

from ..._runtime.machine import memory

LONGEST_LINE = 2**20
MOST_COLUMNS = 4096
_ROOM = 6  # A table takes about this many times its text's size while it is read.
# Past its first 64 MiB, no table of measurements shrinks by more than 100 times when it is packed.
_PACKING = 100
_GRACE = 2**26


class RefusalError(ValueError):
    """A refusal of our own, whose message needs no more explaining."""


@contextlib.contextmanager
def explained(message: str) -> Iterator[None]:
    """Put a library's error into this message. A damaged file can make one fail in any way."""
    try:
        yield
    except (RefusalError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(message.format(error)) from error


def check_size(size: int, packed: int | None = None) -> None:
    """Raise if this many bytes of text, perhaps unpacked from so many, are too many."""
    if size * _ROOM > memory():
        raise RefusalError(
            f"it holds more than {memory() // _ROOM // 2**20:,} MiB of text, which is the most "
            "that fits in this machine's memory. Thin the rows or drop unused columns first."
        )
    if packed is not None and size > _GRACE + _PACKING * packed:
        raise RefusalError(
            f"it unpacks to more than {_PACKING} times its size, as no table of measurements does. "
            "If it is one, unpack it first."
        )


def check_width(count: int) -> None:
    if count > MOST_COLUMNS:
        raise RefusalError(
            f"it has {count:,} columns, and the limit is {MOST_COLUMNS:,}. A table has one point "
            "a line: transpose it, or drop the unused columns."
        )


def check_lines(text: str) -> None:
    starts = range(0, len(text) - LONGEST_LINE, LONGEST_LINE // 16)
    if any(text.find("\n", start, start + LONGEST_LINE) < 0 for start in starts):
        raise RefusalError(
            "it has a line of more than 1 MiB, which is the limit. A table has one point a line: "
            "check the export that made it."
        )


def unpack(file: BinaryIO) -> bytes:
    """All of a file that may be compressed. No more is read than the limits allow."""
    from xopen import xopen

    room = memory() // _ROOM
    packed = file.read(room + 1)
    check_size(len(packed))
    with explained("its compression is damaged ({}). Fetch or pack it again."):
        stream = xopen(io.BytesIO(packed), "rb", threads=0)
        data = stream.read(min(room, _GRACE + _PACKING * len(packed)) + 1)
    check_size(len(data), len(packed))
    return data
