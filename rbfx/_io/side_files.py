"""Files that belong together: a grid or a table, and the side files that describe it."""

import contextlib
import io
from pathlib import Path
from types import TracebackType

from .._runtime.archive import atomic_path

# Formats that have no place for a coordinate system but the `.prj` file of their own stem.
_OWNERS_OF_PRJ = (".shp", ".asc", ".flt", ".bil", ".bip", ".bsq", ".sdat", ".dxf", ".dwg", ".las")


class StagedFiles(contextlib.ExitStack):
    """Temporary files, which replace their targets when the block ends without an error."""

    def __init__(self) -> None:
        super().__init__()
        self.targets: list[Path] = []
        self._stale: list[Path] = []

    def stage(self, target: Path) -> Path:
        """The path to write to in place of `target`."""
        self.targets.append(target)
        return self.enter_context(atomic_path(target))

    def open_text(self, target: Path) -> io.TextIOWrapper:
        return open(self.stage(target), "w", encoding="utf-8", newline="")

    def discard(self, side_file: Path) -> None:
        """Delete, at that time, what describes a file that is replaced."""
        self._stale.append(side_file)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool | None:
        if error is None:
            for side_file in set(self._stale) - set(self.targets):
                self.callback(side_file.unlink, missing_ok=True)  # These run before the moves.
        return super().__exit__(kind, error, traceback)


def _sibling(path: Path, ending: str) -> Path | None:
    """The file with the same stem and this ending, in either letter case."""
    spellings = [path.with_suffix(ending), path.with_suffix(ending.upper())]
    return next((file for file in spellings if file.is_file()), None)


def existing_prj(path: Path) -> Path | None:
    return _sibling(path, ".prj")


def other_owner_of_prj(path: Path) -> Path | None:
    """Another file, such as a shapefile, to which the `.prj` file of this stem belongs."""
    endings = [ending for ending in _OWNERS_OF_PRJ if ending != path.suffix.lower()]
    return next(filter(None, (_sibling(path, ending) for ending in endings)), None)


def read_prj(prj: Path) -> str:
    return prj.read_text(encoding="utf-8-sig", errors="replace")


def stage_prj(files: StagedFiles, path: Path, wkt: str | None) -> None:
    """Replace the `.prj` file beside `path`. With no text, none is left."""
    stale = existing_prj(path)
    if stale is not None:
        files.discard(stale)
    if wkt is not None:
        files.stage(path.with_suffix(".prj")).write_text(wkt, encoding="utf-8")
