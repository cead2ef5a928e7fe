"""A table's bytes, unpacked if need be, and the limits on them."""

import bz2
import contextlib
import gzip
import io
import lzma
import sys
import zlib
from typing import IO

from ..._runtime.machine import memory

LONGEST_LINE = 2**20
MOST_COLUMNS = 4096
# A table takes about this many times its text's size while it is read.
_ROOM = 6
# Past its first 64 MiB, no table of measurements shrinks by more than this when it is packed.
_PACKING, _GRACE = 100, 2**26
_PACKED = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open, b"BZh9": bz2.open}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as plain .xlsx or as CSV",
    b"LASF": "a LiDAR point cloud. Export its points as text, as with las2txt or pdal",
    b"II*\x00": "a TIFF image. Export its cells as points, as with gdal_translate -of XYZ",
    b"CDF\x01": "a NetCDF file. Export its points as CSV",
    b"CDF\x02": "a NetCDF file. Export its points as CSV",
    b"\x89HDF": "an HDF5 or NetCDF file. Export its points as CSV",
}


class LimitError(ValueError):
    """A file is larger than a table can be."""


def check_size(size: int, packed: int | None = None) -> None:
    """Raise if this many bytes of text, perhaps unpacked from so many, are too many."""
    if size * _ROOM > memory():
        raise LimitError(
            f"it holds more than {memory() // _ROOM // 2**20:,} MiB of text, which is the most "
            "that fits in this machine's memory. Thin the rows or drop unused columns first."
        )
    if packed is not None and size > _GRACE + _PACKING * packed:
        raise LimitError(
            f"it unpacks to more than {_PACKING} times its size, as no table of measurements does. "
            "If it is one, unpack it first."
        )


def check_width(count: int, line: int) -> None:
    if count > MOST_COLUMNS:
        raise LimitError(
            f"line {line} has {count:,} columns, and the limit is {MOST_COLUMNS:,}. A table has "
            "one point a line: transpose it, or drop the unused columns."
        )


def _lines(stream: IO[bytes], packed: int | None) -> bytes:
    """Everything in a stream, which is given up as soon as it passes a limit."""
    whole, run = io.BytesIO(), 0
    while chunk := stream.read(LONGEST_LINE // 16):
        if whole.tell() == 0:
            for mark, kind in _REFUSED.items():
                if chunk.startswith(mark):
                    raise ValueError(f"it is {kind}.")
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        run = run + len(chunk) if end < 0 else len(chunk) - end
        whole.write(chunk)
        check_size(whole.tell(), packed)
        if run > LONGEST_LINE:
            raise LimitError(
                f"it has a line of more than {LONGEST_LINE // 2**20} MiB, which is the limit. A "
                "table has one point a line: check the export that made it."
            )
    return whole.getvalue()


def read_bytes(path: str | None) -> bytes:
    """The content of a file, or of standard input. A workbook comes back as it is."""
    with contextlib.nullcontext(sys.stdin.buffer) if path is None else open(path, "rb") as file:
        stream = file if isinstance(file, io.BufferedReader) else io.BufferedReader(file)  # pyright: ignore
        start = stream.peek(8)
        unpack = next((own for mark, own in _PACKED.items() if start.startswith(mark)), None)
        if unpack is None and not start.startswith(b"PK\x03\x04"):
            return _lines(stream, None)
        data = stream.read(memory() // _ROOM + 1) if not stream.seekable() else stream.read()
    check_size(len(data))
    if unpack is None:
        return data
    try:
        with unpack(io.BytesIO(data)) as unpacked:
            return _lines(unpacked, len(data))  # pyright: ignore[reportArgumentType]
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"its compression is damaged ({error}). Fetch or pack it again.") from None
