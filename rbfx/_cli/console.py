"""Messages and progress. All of it goes to standard error, which leaves the output to the CSV."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator


def say(message: str) -> None:
    """Print one message."""
    print(message, file=sys.stderr, flush=True)


def say_notes(source: str, notes: Iterable[str]) -> None:
    """Print what was guessed or skipped in a file."""
    for note in notes:
        say(f"{source}: {note}")


@contextlib.contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show a bar on a terminal while the block runs, and yield the function that advances it."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)
