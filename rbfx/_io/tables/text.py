"""From bytes to text, and from a column's name to the form in which names are compared."""

import codecs
import re
import unicodedata
from collections.abc import Sequence

# The UTF-32 marks begin with the UTF-16 ones, so they are tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950)
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def name_key(name: str) -> str:
    """A name without its letter case, padding, and the apostrophe that keeps it text."""
    # Under an ASCII locale, Python hands over the bytes of a UTF-8 argument as surrogates.
    name = name.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removeprefix("'")


def decode(data: bytes, encoding: str | None, wanted: Sequence[str]) -> tuple[str, list[str]]:
    """A file's text with Unix line ends, and a note if its encoding had to be guessed.

    A code page changes no number, only names. The names that the user asked for, `wanted`,
    therefore tell which one it is whenever it matters.
    """
    notes = []
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data) or "utf-8"
    try:
        if codecs.lookup(encoding).name == "utf-8":
            text, notes = _utf8_or_code_page(data, wanted)
        else:
            text = data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is not a known encoding. Try utf-8, cp1250 or cp1251."
        ) from None
    except UnicodeError as error:
        raise ValueError(
            f"it is not valid {encoding} ({error}). Save it as UTF-8, or set --encoding."
        ) from None
    if len(_CONTROL.findall(text[:4096])) > 2:
        raise ValueError("it is a binary file, not a table. Save it as CSV or as .xlsx.")
    for invisible in "\ufeff\u200b\x00\x1a":
        text = text.replace(invisible, "") if invisible in text else text
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text, notes


def _unmarked_utf16(data: bytes) -> str | None:
    """In UTF-16 every other byte of a digit is zero."""
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        half = data[start:4096:2]
        if half.count(0) > 0.6 * len(half):
            return encoding
    return None


def _utf8_or_code_page(data: bytes, wanted: Sequence[str]) -> tuple[str, list[str]]:
    try:
        return data.decode("utf-8"), []
    except UnicodeDecodeError:
        pass
    keys = [name_key(name) for name in wanted if not name.isascii()]
    for page in _CODE_PAGES if keys else ():
        start = name_key(data[:65536].decode(f"cp{page}", "replace"))
        if all(key in start for key in keys):
            return data.decode(f"cp{page}", "replace"), [f"read in the code page cp{page}"]
    text = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    return text, ["not UTF-8, so read as cp1252; set --encoding if a name looks wrong"]
