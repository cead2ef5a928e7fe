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

# The classes that the choices stand for, by name, since importing them would import JAX.
_KERNELS = {
    "imq": "InverseMultiquadric",
    "gaussian": "Gaussian",
    "mq": "Multiquadric",
    "iq": "InverseQuadratic",
    "matern": "Matern",
    "blend": "SplineBlend",
}
_FEATURES = {
    "cloud": "CloudFeatures",
    "distance": "DistanceFeatures",
    "coordinate": "CoordinateFeatures",
}
_DEFAULT_BAND = "1e10,1e12"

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
    ] = _DEFAULT_BAND,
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
    target_band = _parse_band(band)
    if nu is not None and kernel != "matern":
        raise typer.BadParameter("--nu needs --kernel matern.")
    if kernel == "blend" and recipe == "paper":
        raise typer.BadParameter("--recipe paper cannot train --kernel blend. Leave it out.")
    if coords is not None and points is None:
        raise typer.BadParameter("--coords needs --points.")
    check_targets([output], [points])
    cloud = None
    if points is not None:
        table_options = TableOptions(
            encoding=encoding, sheet=sheet, decimal=decimal, missing=tuple(missing or ())
        )
        cloud = np.unique(read_points(points, coords, table_options).numbers, axis=0)
        say(f"{points}: {len(cloud):,} distinct points with {cloud.shape[1]} coordinates")

    start_jax(cache=not no_cache)
    kernel_class = getattr(rbfx, _KERNELS[kernel])
    # Left to itself, the library widens the default band for the blend.
    band_option: dict[str, Any] = {} if band == _DEFAULT_BAND else {"band": target_band}
    network = rbfx.train(
        kernel_class(2.5 if nu is None else nu) if kernel == "matern" else kernel_class(),
        dimension=dimension,
        size=size,
        degree=degree,
        points=cloud,
        features=None if features is None else getattr(rbfx, _FEATURES[features])(),
        recipe=rbfx.PaperRecipe() if recipe == "paper" else None,
        samples=samples,
        epochs=epochs,
        seed=seed,
        progress=sys.stderr.isatty(),
        **band_option,
    )
    rbfx.save(output, network)
    history = network.history
    kept_epoch = np.nanargmin(history.validation)
    in_band = history.in_band[kept_epoch]
    say(
        f"after {len(history.validation)} epochs, the network alone puts {in_band:.1%} of the "
        "validation stencils in the band"
    )
    say(f"wrote {output}")


def _parse_band(text: str) -> tuple[float, float]:
    ends = [options.number(part) for part in text.split(",")]
    if len(ends) != 2 or not 1 < ends[0] < ends[1] < math.inf:
        raise typer.BadParameter(f"--band is two rising numbers such as 1e10,1e12, not {text!r}.")
    return ends[0], ends[1]
