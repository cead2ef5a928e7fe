"""From a file to its text: unpacking, decoding, and the limits on size."""

import contextlib
import io
import itertools
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from ..._runtime.machine import memory
from .names import as_typed

LONGEST_LINE = 2**20
MOST_COLUMNS = 4096
_ROOM = 6  # A table takes about this many times its text's size while it is read.
# Past its first 64 MiB, no table of measurements shrinks by more than 100 times when it is packed.
_PACKING = 100
_GRACE = 2**26
# A table has too few letters to tell code pages apart: given them all, "höhe" is taken for Thai.
_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252"
_CODE_PAGES = (*range(1250, 1259), 874, 932, 936, 949, 950, 65001)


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


def unpack(file: BinaryIO) -> bytes:
    """All of a file that may be compressed. It is given up at the first limit that it passes."""
    from xopen import xopen

    if file.seekable() and isinstance(file, io.BufferedReader):
        # With no name, xopen goes by the content. Browsers unpack files and leave their names.
        file = open(file.fileno(), "rb", closefd=False)  # noqa: SIM115
    else:
        file = io.BytesIO(file.read(memory() // _ROOM + 1))
    packed = file.seek(0, io.SEEK_END)
    check_size(packed)
    is_archive = zipfile.is_zipfile(file)
    file.seek(0)
    if is_archive:  # A workbook, which has no lines.
        return file.read()
    data = io.BytesIO()
    line_start = 0
    with explained("its compression is damaged ({}). Fetch or pack it again."):
        stream = xopen(file, "rb", threads=0)
        while chunk := stream.read(2**16):
            end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            line_start = data.tell() + end if end >= 0 else line_start
            data.write(chunk)
            check_size(data.tell(), packed)
            if data.tell() - line_start > LONGEST_LINE:
                raise RefusalError(
                    "it has a line of more than 1 MiB, which is the limit. A table has one point "
                    "a line: check the export that made it."
                )
    return data.getvalue()


def unzip(path: Path, folder: str) -> Path:
    """Unpack a zip archive into a folder, and return its only file or its only shapefile."""
    with explained("it cannot be unpacked ({}). Pack it again."), zipfile.ZipFile(path) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), path.stat().st_size)
        names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.[^/]*)?$", name)]
        files = [Path(archive.extract(name, folder)) for name in names]
    tables = [file for file in files if file.suffix.lower() == ".shp"] or files
    if len(tables) != 1:
        raise ValueError(f"it holds {len(tables)} files. Unpack it, and name the one to read.")
    return tables[0]


def decode(data: bytes, encoding: str | None, wanted: Sequence[str]) -> tuple[str, list[str]]:
    """The text with Unix line ends and no invisible characters, and notes for the user."""
    import chardet

    head = data[: 2**17].rstrip(b"\x1a")  # DOS ends a text so.
    found = encoding or chardet.detect(head, include_encodings=_ENCODINGS.split())["encoding"]
    try:
        text = data.decode(found or "utf-8", "replace")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is not a known encoding. Try utf-8, cp1250 or cp1251."
        ) from None
    notes = []
    if not encoding and str(found).endswith("1252") and not text.isascii():
        notes.append("not UTF-8, so read as cp1252; set --encoding if a name looks wrong")
        text = _with_names(text, wanted)
    for invisible in "\ufeff\u200b\x00\x1a":
        text = text.replace(invisible, "") if invisible in text else text
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text, notes


def _with_names(text: str, names: Sequence[str]) -> str:
    """Restore the names that the user asks for, where cp1252 has garbled them."""
    for name in (name for name in map(as_typed, names) if not name.isascii() and name not in text):
        for case, page in itertools.product((str, str.lower, str.title, str.upper), _CODE_PAGES):
            garbled = case(name).encode(f"cp{page}", "replace").decode("cp1252", "replace")
            text = text if "?" in garbled else text.replace(garbled, name, 1)
    return text


def is_binary(text: str) -> bool:
    return len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 1
