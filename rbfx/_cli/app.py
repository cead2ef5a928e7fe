"""The commands under one name, and the one place that reports a failure."""

import atexit
import gc
import os
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import rbfx

from .._runtime.progress import say
from .evaluate import evaluate
from .interpolate import interpolate
from .train import train

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (interpolate, evaluate, train):
    app.command(no_args_is_help=True)(command)


def _show_version(asked: bool) -> bool:
    if asked:
        print(f"rbfx {rbfx.__version__} (stencil solver: {rbfx.stencil_backend()})")
        raise typer.Exit
    return asked


_VERSION_HELP = "Show the version and the stencil solver in use."
_VERSION = typer.Option("--version", callback=_show_version, is_eager=True, help=_VERSION_HELP)


@app.callback()
def _overview(version: Annotated[bool, _VERSION] = False) -> None:
    """Make a curve, a map or a grid from a table of scattered measurements.

    \b
    Examples:
      rbfx interpolate survey.csv --grid 200x200 -o grid.csv --plot map.png
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`, and return its exit status."""
    if arguments is None:
        # The process is ours. Searches for garbage among JAX's objects would take most of a second.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            app(args=arguments, prog_name="rbfx")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 0
    except Exception as error:
        if os.environ.get("RBFX_TRACEBACK"):
            raise
        say(f"error: {_explain(error)}")
        return 1
    return 0


def _explain(error: Exception) -> str:
    """One message for the user. The library's own errors already name a cause and a remedy."""
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "The memory ran out. Ask for a coarser grid or fewer points."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | ImportError):
        return str(error)
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line} (set RBFX_TRACEBACK=1 to see where it arose)"
