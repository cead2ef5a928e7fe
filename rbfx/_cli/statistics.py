"""The options that add bands to the result."""

import math

import typer

from .._io.bands import Statistics
from .options import number


def parse_statistics(
    std: bool, quantiles: str | None, above: str | None, simulations: int | None, seed: int | None
) -> Statistics:
    shares = _numbers(quantiles)
    if not all(0 < share < 1 for share in shares):
        raise typer.BadParameter(
            f"--quantiles lists numbers between 0 and 1, as in 0.05,0.5,0.95, not {quantiles!r}."
        )
    levels = _numbers(above)
    if not all(map(math.isfinite, levels)):
        raise typer.BadParameter(f"--above lists numbers, as in 200,500, not {above!r}.")
    if seed is not None and simulations is None:
        raise typer.BadParameter("--seed needs --simulations.")
    return Statistics(
        std=std, quantiles=shares, above=levels, simulations=simulations or 0, key=seed or 0
    )


def _numbers(text: str | None) -> tuple[float, ...]:
    """Each one once, in the order given."""
    return () if text is None else tuple(dict.fromkeys(map(number, text.split(","))))
