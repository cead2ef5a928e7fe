"""Messages. They go to standard error, which leaves the output to the CSV."""

import sys
from collections.abc import Iterable


def say(message: str) -> None:
    """Print one message."""
    print(message, file=sys.stderr, flush=True)


def say_notes(source: str, notes: Iterable[str]) -> None:
    """Print what was guessed or skipped in a file."""
    for note in notes:
        say(f"{source}: {note}")
