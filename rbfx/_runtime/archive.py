"""The container of every stored model: a zip file of one JSON header and plain NumPy arrays."""

import contextlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 3
_HEADER = "rbfx.json"


def is_replaceable(path: Path) -> bool:
    """False for a device or a pipe, which must be written to. Raises where no file can go."""
    if path.is_dir():
        raise ValueError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    if not path.exists() and not path.resolve().parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist. Create it first.")
    return path.is_file() or not path.exists()


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it onto `path` if all goes well."""
    if not is_replaceable(Path(path)):
        yield Path(path)
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(6)}{''.join(target.suffixes[-2:])}")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.filename in (None, str(temporary), temporary):
            error.filename = os.fspath(path)
            error.filename2 = None
        raise
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, object],
    version: int | None = None,
) -> None:
    """Write a model atomically, by default in the newest version. Its bytes never vary."""
    version = version or FORMAT_VERSION
    record = {"version": version, "kind": kind, "arrays": list(arrays), "header": header}
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(record, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, np.asarray(array), allow_pickle=False)


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn any failure to make sense of a stored model into one clear error."""
    try:
        yield
    except Exception as error:  # An edited file can make any step fail, in any way.
        raise ValueError(
            f"{path} is damaged or is not an rbfx model ({error}). "
            "Restore it from a copy, or save the model again."
        ) from error


def _read_array(data: bytes) -> np.ndarray:
    """An .npy member. NumPy's own reader would first allocate whatever its header claims."""
    file = io.BytesIO(data)
    np.lib.format.read_magic(file)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in "biufc" or math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError(f"an array claims to be {dtype} of shape {shape}")
    array = np.frombuffer(data, dtype, offset=file.tell())
    return array.reshape(shape, order="F" if fortran else "C").copy(order="K")


def read_archive(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """Read a model's kind, header and arrays, checking every member's checksum."""
    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}. Check the name and the folder.")
    with open(path, "rb") as file, reading(path), zipfile.ZipFile(file) as archive:
        record = json.loads(archive.read(_HEADER))
        if record["version"] <= FORMAT_VERSION:
            arrays = {name: _read_array(archive.read(f"{name}.npy")) for name in record["arrays"]}
            return str(record["kind"]), record["header"], arrays
    raise ValueError(
        f"{path} has format version {record['version']}, and this rbfx reads up to version "
        f"{FORMAT_VERSION}. Upgrade rbfx to open it."
    )
