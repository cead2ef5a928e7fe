"""Saving and loading interpolants and networks."""

import os

from .._interpolate.interpolant import Interpolant
from .._runtime.archive import read_archive, reading, write_archive
from .._runtime.checks import require_concrete
from .._shape.network import Network, network_from_record, network_record
from .interpolants import interpolant_from_record, interpolant_record


def save(path: str | os.PathLike[str], model: Interpolant | Network) -> None:
    """Write an interpolant or a network to a file, in a versioned format with no pickle.

    A failure leaves an existing file as it was. A saved interpolant holds its points and values.

    Raises:
        ValueError: If `model` is neither, or the file's folder does not exist.

    Examples:
        >>> rbfx.save("line.rbfx", rbfx.interpolate([0.0, 1.0], [2.0, 4.0]))
        >>> print(rbfx.load("line.rbfx")(0.5))
        3.0
    """
    require_concrete(model, "A model cannot be saved inside jit, vmap or grad. Return it first.")
    if isinstance(model, Interpolant):
        header, arrays = interpolant_record(model)
        write_archive(path, "interpolant", header, arrays)
    elif isinstance(model, Network):
        header, arrays = network_record(model)
        # A network's format is still the first, and its file says so.
        write_archive(path, "network", header, arrays, version=1)
    else:
        raise ValueError(
            f"save(path, model) takes an interpolant or a network, not a {type(model).__name__}. "
            "Give the path first."
        )


def load(path: str | os.PathLike[str]) -> Interpolant | Network:
    """Read the interpolant or network that `save` wrote. It gives the same values as before.

    Raises:
        ValueError: If the file is missing, damaged, or of a newer format.
    """
    kind, header, arrays = read_archive(path)
    readers = {"interpolant": interpolant_from_record, "network": network_from_record}
    if kind not in readers:
        raise ValueError(f"{path} holds a model of the unknown kind {kind!r}. Upgrade rbfx.")
    with reading(path):
        return readers[kind](header, arrays)
