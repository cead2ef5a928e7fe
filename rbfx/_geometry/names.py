"""The names of boundaries and regions."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

Names: TypeAlias = str | Iterable[str] | None
"""One name for all faces, a name for each, or `None` for the defaults."""

SEAM = "<periodic>"
"""The name of a periodic face."""


def check_name(name: object) -> str:
    """A boundary name: any text except the wildcard."""
    if not isinstance(name, str) or name in ("", "*"):
        raise ValueError(
            f'{name!r} cannot name a boundary. Use a non-empty string other than "*", which '
            "stands for the rest of the boundary."
        )
    return name


def boundary_names(names: Names, defaults: list[str], what: str) -> tuple[str, ...]:
    """One name for each face. `what` says in a message what the faces are, such as "edges"."""
    if names is None:
        return tuple(defaults)
    if isinstance(names, str) or not np.iterable(names):
        return (check_name(names),) * len(defaults)
    given = tuple(names)
    if len(given) != len(defaults):
        raise ValueError(
            f"There are {len(given)} names for {len(defaults)} {what}. Give one name each; a "
            "name may repeat."
        )
    return tuple(str(check_name(name)) for name in given)
