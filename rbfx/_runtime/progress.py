"""Messages and progress bars. They go to standard error, which leaves the output to results."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator


def say(*messages: str) -> None:
    """Print each message on a line of its own."""
    print(*messages, sep="\n", end="\n" if messages else "", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(text: str, shown: bool, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that takes `advance=steps` or a new `description=text`."""
    if not shown:
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:3], TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        yield functools.partial(bar.update, bar.add_task(text, total=total))
