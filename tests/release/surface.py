"""Describes the public names, members, signatures and flags of the installed rbfx.

`python tests/release/surface.py` prints the description, which is stored for each release.
"""

import dataclasses
import enum
import inspect
import json
import re
import typing

import typer

import rbfx
import rbfx.sklearn
from rbfx._cli.app import app

# These only take or give private types, or, like the constructors of results, need them.
PRIVATE = {
    "Evolution": {"__init__", "of"},
    "Interpolant": {"__init__", "pool", "surface"},
    "Solution": {"__init__", "of"},
    "Spectrum": {"__init__"},
}
SPECIAL = re.compile("__(init|call|len|getitem|r?add|sub|neg|r?mul|truediv|or|and)__")


def _default(value):
    value = value.value if isinstance(value, enum.Enum) else value
    return getattr(value, "__name__", None) or repr(value)


def _choices(command, name):
    hint = typing.get_type_hints(inspect.unwrap(command.callback)).get(name)
    found = []
    for kind in (hint, *typing.get_args(hint)):
        if typing.get_origin(kind) is typing.Literal:
            found += typing.get_args(kind)
        elif isinstance(kind, enum.EnumType):
            found += [choice.value for choice in kind]
    return sorted(found)


def _parameters(function):
    """Each parameter as "name kind" or "name kind default"."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {_default(p.default)}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def fields(kind):
    return [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []


def members(kind):
    """The names that rbfx defines on a class: public ones, and operators such as `__call__`."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("rbfx")]
    names = {name for base in own for name in vars(base) if name[0] != "_"}
    names |= {name for base in own for name in vars(base) if SPECIAL.fullmatch(name)}
    names |= {name for name in fields(kind) if name[0] != "_"}
    return sorted(names - PRIVATE.get(kind.__name__, set()))


def python_surface():
    """The parameters of each callable, and None for each attribute, by dotted name."""
    found = {}
    public = {name: getattr(rbfx, name) for name in rbfx.__all__}
    for name, thing in (public | {"sklearn.RBFRegressor": rbfx.sklearn.RBFRegressor}).items():
        found[name] = None if inspect.isclass(thing) else _parameters(thing)
        for member in members(thing) if inspect.isclass(thing) else ():
            value = getattr(thing, member, None)
            is_method = inspect.isfunction(value) and member not in fields(thing)
            found[f"{name}.{member}"] = _parameters(value) if is_method else None
    return found


def command_surface():
    """Each flag and argument of each command, with its default and choices."""
    root = typer.main.get_command(app)
    return {
        f"{name} {flag}": [_default(p.default), *_choices(command, p.name)]
        for name, command in {"rbfx": root, **root.commands}.items()
        for p in command.params
        for flag in (*p.opts, *p.secondary_opts)
    }


if __name__ == "__main__":
    entries = sorted((python_surface() | command_surface()).items())
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")
