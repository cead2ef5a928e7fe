"""Progress bars on standard error, shown only when asked for."""

import contextlib
import functools
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(text: str, shown: bool, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield a function that takes `advance=steps` or a new `description=text`."""
    if not shown:
        yield lambda **_: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns, console = (
        (*Progress.get_default_columns()[:3], TimeElapsedColumn()),
        Console(stderr=True),
    )
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        yield functools.partial(bar.update, bar.add_task(text, total=total))
