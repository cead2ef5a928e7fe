"""A user's function as a *signal*: some numbers at any point, which a plan can read.

One that cannot be read gives NaN, and it is left to assembly to say what is wrong with it.
"""

import contextlib
import dataclasses
import enum
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._geometry.mesh.mesh import Mesh
from ..._runtime.cache import fingerprint
from ..._runtime.checks import Data
from ..._runtime.compiling import Effort, compiled
from ..._runtime.dependence import depends_on
from ..._runtime.recording import Recording
from ..._runtime.tracing import detached, eagerly, is_traced, namespace
from ..._runtime.types import Mask, Number, Points, Values
from ..._runtime.user_functions import argument_count, at_points

# Points that a compiled function reads at once.
_CHUNK = 2**12

Function = Callable[..., Data]


class Role(enum.Enum):
    """What a signal is to its problem. Of a conductivity, the reciprocal matters too."""

    LOAD = enum.auto()
    COEFFICIENT = enum.auto()
    CONDUCTIVITY = enum.auto()


def _on_chunk(recording: Recording, t: Array, x: Array, normals: Array) -> Array:
    return jax.vmap(recording)(t, x, normals)


def as_real(value: object) -> Values:
    """A complex value gets a last axis for its two parts."""
    xp = namespace(value)
    array = xp.asarray(value)
    return xp.stack([array.real, array.imag], axis=-1) if array.dtype.kind == "c" else array


@dataclasses.dataclass(frozen=True, eq=False)
class Signal:
    """A function of (t, x, normal), on some cells or on some boundary facets.

    Attributes:
        support: The cells, or the facets, on which it holds.
        recording: The function on concrete arrays, if JAX can trace it.
        second_guess: If stand-ins took the place of traced arrays in that, the same with others.
        is_plain: Whether assembly reads it by `at_points`, whose compiled operations then serve.
        times: Those at which it is read, if it `takes_time`. A *channel* is one entry of its
            value at one of these times.
        is_moving: Whether it is rough in other places at other times.
    """

    name: str
    role: Role
    function: Function
    support: Mask
    on_facets: bool
    takes_time: bool
    recording: Recording | None
    second_guess: Recording | None
    is_plain: bool
    times: tuple[float, ...] = (0.0,)
    is_moving: bool = False

    @property
    def is_guessed(self) -> bool:
        return self.second_guess is not None

    @property
    def key(self) -> Hashable | None:
        """Equal for equal signals, or None if that cannot be told."""
        if self.recording is None:
            return None
        try:
            arrays = fingerprint(self.support, *self.recording.arrays)
        except TypeError:  # It closes over a random key.
            return None
        return self.role, self.on_facets, self.is_guessed, self.recording.operations, arrays

    def _point_by_point(
        self, t: Float[np.ndarray, " points"], x: Points, normals: Points
    ) -> Float[np.ndarray, "_ ..."]:
        results: dict[int, Data] = {}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for row, arguments in enumerate(zip(t.tolist(), x.copy(), normals, strict=True)):
                try:
                    results[row] = self.function(*arguments)
                except Exception:
                    continue
        try:
            found = np.asarray(as_real(np.array(detached(list(results.values())))), float)
        except (TypeError, ValueError):
            return np.full((len(x), 1), np.nan)
        values = np.full((len(x), *found.shape[1:]), np.nan)
        values[list(results)] = found
        return values

    def _compiled(
        self, t: Float[np.ndarray, " points"], x: Points, normals: Points
    ) -> Float[np.ndarray, "_ ..."]:
        program = compiled(_on_chunk, self.recording, effort=Effort.SMALL_CHUNK)
        rows = np.minimum(np.arange(len(x) + -len(x) % _CHUNK), len(x) - 1).reshape(-1, _CHUNK)
        parts = [program(t[part], x[part], normals[part]) for part in rows]
        return np.concatenate([np.asarray(part, float) for part in parts])[: len(x)]

    def _eager(self, x: Points, chunk: int) -> Float[np.ndarray, "_ ..."]:
        def function(x: Values) -> Values:
            return as_real(self.function(0.0, x, x))

        padded = np.pad(x, ((0, -len(x) % chunk), (0, 0)), "edge").reshape(-1, chunk, x.shape[1])
        with eagerly():
            parts = [at_points(function, self.name, part, None) for part in padded]
        return np.concatenate(parts)[: len(x)]

    def at_times(
        self, t: Float[np.ndarray, " points"], x: Points, normals: Points, chunk: int | None = None
    ) -> Float[np.ndarray, "points channels"]:
        """Its values. Given the `chunk` that assembly reads, a plain one compiles nothing more."""
        if self.recording is None:
            values = self._point_by_point(t, x, normals)
        elif self.is_plain and chunk is not None:
            values = self._eager(x, chunk)
        else:
            values = self._compiled(t, x, normals)
        if self.role is Role.CONDUCTIVITY and values.shape[1:] == (x.shape[1],) * 2:
            values = np.diagonal(values, axis1=1, axis2=2)
        return values.reshape(len(x), -1)

    def __call__(
        self, x: Float[np.ndarray, "rows points _"], normals: Points, chunk: int | None = None
    ) -> Float[np.ndarray, "rows points channels"]:
        """Its values at all its times, with one normal for each row of points."""
        flat = x.reshape(-1, x.shape[2])
        normals = np.repeat(normals, x.shape[1], axis=0)
        parts = [self.at_times(np.full(len(flat), t), flat, normals, chunk) for t in self.times]
        return np.hstack(parts).reshape(*x.shape[:2], -1)


def _reads_x(recording: Recording, example: tuple[Values, ...]) -> bool:
    # The lambda has a name. For a pytree JAX would make one, by printing its whole program.
    return depends_on(lambda *arguments: recording(*arguments), 1, *example)


def make_signal(
    name: str,
    role: Role,
    function: Function,
    support: Mask,
    mesh: Mesh,
    *,
    takes_time: bool,
    on_facets: bool = False,
    is_plain: bool = False,
) -> Iterator[Signal]:
    """The signal of a function of (t, x, normal), unless it is the same at every x."""

    def real(t: Number, x: Values, normal: Values) -> Values:
        return as_real(function(t, x, normal))

    example = np.zeros(()), mesh.points[0], mesh.points[0]
    if not support.any():
        return
    recording = None
    with contextlib.suppress(Exception):
        recording = Recording(real, *example)
    # A function of x alone would hardly ignore x.
    if recording is not None and not is_plain and not _reads_x(recording, example):
        return
    arrays = [] if recording is None else recording.arrays
    yield Signal(
        name=name,
        role=role,
        function=function,
        support=support,
        on_facets=on_facets,
        takes_time=takes_time,
        # Stand-ins near 1 could equal a constant beside them.
        recording=None if recording is None else recording.with_stand_ins(3.1),
        second_guess=recording.with_stand_ins(0.37)
        if recording and is_traced(detached(arrays))
        else None,
        is_plain=is_plain and not is_traced(arrays),
    )


def field_signals(
    name: str, role: Role, data: Any, support: Mask, mesh: Mesh, on_facets: bool = False
) -> Iterator[Signal]:
    """That of data which may be a function of x, or of (t, x)."""
    if not callable(data) or argument_count(data) not in (1, 2, None):
        return
    timed = argument_count(data) == 2
    given: Any = data

    def function(t: Number, x: Values, normal: Values) -> Any:
        return given(t, x) if timed else given(x)

    options = {"takes_time": timed, "on_facets": on_facets, "is_plain": not timed}
    yield from make_signal(name, role, function, support, mesh, **options)
