"""Messages and progress bars. They go to standard error, which leaves the output to results."""

import contextlib
import functools
import sys
import time
from collections.abc import Callable, Iterator

# The seconds for which work goes on with no sign.
_PATIENCE = 3.0


def say(*messages: str) -> None:
    """Print each message on a line of its own."""
    print(*messages, sep="\n", end="\n" if messages else "", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(
    text: str, shown: bool, total: float | None = None
) -> Iterator[Callable[..., None]]:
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


@contextlib.contextmanager
def late_progress_bar(text: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes how much is done. Only a terminal shows it, after a while."""
    first_call = functools.cache(time.monotonic)
    with contextlib.ExitStack() as stack:

        @functools.cache
        def bar() -> Callable[..., None]:
            return stack.enter_context(progress_bar(text, sys.stderr.isatty(), total))

        def show(done: float) -> None:
            if time.monotonic() > first_call() + _PATIENCE:
                bar()(completed=done)

        yield show
