"""`rbfx train`: a network that chooses the shape parameter for another basis or cloud."""

import math
import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer
from typer import Option

import rbfx

from .._io.tables.table_options import TableOptions
from .._runtime.progress import say
from . import options
from .inputs import read_points
from .outputs import check_targets
from .runtime import start_jax

# Choices that abbreviate the name of their class.
_KERNELS = {
    "imq": "InverseMultiquadric",
    "mq": "Multiquadric",
    "iq": "InverseQuadratic",
    "blend": "SplineBlend",
}
_BAND = "1e10,1e12"

Kernel = Literal["imq", "gaussian", "mq", "iq", "matern", "blend"]
Features = Literal["cloud", "distance", "coordinate"]
Recipe = Literal["band", "paper"]


def train(
    output: Annotated[
        Path, Option("--output", "-o", metavar="NETWORK", help="Write the network here.")
    ],
    kernel: Annotated[
        Kernel,
        Option(
            case_sensitive=False,
            help="Inverse multiquadric, Gaussian, multiquadric, inverse quadratic, Matern, or "
            "the spline blend, whose network chooses the spline's weight too.",
        ),
    ] = "imq",
    nu: Annotated[
        float | None, Option(help="Matern's smoothness, a half-integer.  [default: 2.5]")
    ] = None,
    dimension: Annotated[
        int | None, Option(min=1, help="The number of coordinates, unless --points gives it.")
    ] = None,
    size: Annotated[int | None, Option(min=2, help="The nodes in a stencil.")] = None,
    degree: Annotated[int | None, Option(min=0, help="The degree of the polynomials.")] = None,
    band: Annotated[
        str, Option(metavar="LOW,HIGH", help="The condition numbers to aim for.")
    ] = _BAND,
    points: Annotated[
        str | None,
        Option("--points", metavar="POINTS", help="Train on the stencils of this table's points."),
    ] = None,
    coords: Annotated[
        str | None, Option(metavar="X,Y", help="The columns of POINTS, if not all of them.")
    ] = None,
    features: Annotated[
        Features | None, Option(help="What the network sees; the last two are the paper's.")
    ] = None,
    recipe: Annotated[
        Recipe, Option(help="band reaches the band; paper is the paper's method as printed.")
    ] = "band",
    samples: Annotated[int | None, Option(min=1, help="The stencils to train on.")] = None,
    epochs: Annotated[int | None, Option(min=1, help="The most passes over them.")] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same network.")] = 0,
    missing: options.Missing = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    no_cache: options.NoCache = False,
) -> None:
    """Train a network that chooses the shape parameter.

    rbfx ships networks for the blend, the Gaussian and the inverse multiquadric. Train one for
    another kernel, size, degree or band, or for your own nodes, and use it in Python as
    LearnedShape(load_network(NETWORK)).

    \b
    Examples:
      rbfx train --kernel mq --dimension 2 --size 21 --degree 3 -o mq.rbfx
      rbfx train --points nodes.csv --band 1e8,1e10 -o nodes.rbfx
    """
    limits = [options.number(part) for part in band.split(",")]
    if len(limits) != 2 or not 1 < limits[0] < limits[1] < math.inf:
        raise typer.BadParameter(f"--band is two rising numbers such as 1e10,1e12, not {band!r}.")
    if nu is not None and kernel != "matern":
        raise typer.BadParameter("--nu needs --kernel matern.")
    if kernel == "blend" and recipe == "paper":
        raise typer.BadParameter("--recipe paper cannot train --kernel blend. Leave it out.")
    if coords is not None and points is None:
        raise typer.BadParameter("--coords needs --points.")
    check_targets([output], [points])
    cloud = None
    if points is not None:
        reading = TableOptions(encoding, sheet, decimal, None, tuple(missing or ()))
        cloud = np.unique(read_points(points, coords, reading).numbers, axis=0)
        say(f"{points}: {len(cloud):,} distinct points with {cloud.shape[1]} coordinates")

    start_jax(cache=not no_cache)
    kind = getattr(rbfx, _KERNELS.get(kernel, kernel.title()))
    own_band: dict[str, Any] = {} if band == _BAND else {"band": (limits[0], limits[1])}
    network = rbfx.train(
        kind(2.5 if nu is None else nu) if kernel == "matern" else kind(),
        dimension=dimension,
        size=size,
        degree=degree,
        points=cloud,
        features=None if features is None else getattr(rbfx, f"{features.title()}Features")(),
        recipe=rbfx.PaperRecipe() if recipe == "paper" else None,
        samples=samples,
        epochs=epochs,
        seed=seed,
        progress=sys.stderr.isatty(),
        **own_band,
    )
    rbfx.save(output, network)
    history = network.history
    share = history.in_band[np.nanargmin(history.validation)]  # The best epoch is the one kept.
    say(
        f"after {len(history.validation)} epochs, the network alone puts {share:.1%} of the "
        "validation stencils in the band"
    )
    say(f"wrote {output}")
