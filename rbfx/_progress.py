"""Progress bars, shown only when asked for."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")


def tracked(items: Sequence[T], description: str, show: bool) -> Iterable[T]:
    """The items, with a bar on standard error if `show` is set."""
    if not show:
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, description, console=Console(stderr=True), transient=True)
