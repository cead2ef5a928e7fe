import ast
import inspect
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import pytest

import rbfx

PACKAGE = Path(__file__).parents[1] / "rbfx"
MODULES = {path: ast.parse(path.read_text()) for path in sorted(PACKAGE.rglob("*.py"))}
# From the bottom up. A module belongs to the longest name here that its own begins with.
LAYERS = [
    "_runtime",
    "_geometry",
    "_core",
    "_stencil",
    "_shape",
    "_sparse",
    "_core.basis",
    "_stencil.weights",
    "_stencil.on_surfaces",
    "_stencil.discretize",
    "_interpolate",
    "_io",
    "_pde",
    "_sharded",
    "sklearn",
    "_cli",
    "__main__",
    "__init__",
]


def layer_of(parts):
    name = ".".join(parts) + "."
    return max((layer for layer in LAYERS if name.startswith(layer + ".")), key=len)


def upward_imports(tree, parts):
    """The higher layers that a module imports, wherever in it and however spelt."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            base = ["rbfx", *parts][: -node.level] if node.level else []
            base += node.module.split(".") if node.module else []
            found += [[*base, alias.name] for alias in node.names]
        elif isinstance(node, ast.Import):
            found += [alias.name.split(".") for alias in node.names]
    # `import rbfx` reaches the public names, whose highest layer is that of the sharded calls.
    targets = {layer_of(names[1:] or ["_sharded"]) for names in found if names[0] == "rbfx"}
    own = LAYERS.index(layer_of(parts))
    return [name for name in sorted(targets) if LAYERS.index(name) > own]


def test_imports_point_down():
    for path, tree in MODULES.items():
        assert not upward_imports(tree, path.relative_to(PACKAGE).with_suffix("").parts), path


@pytest.mark.parametrize(
    "line",
    ["from .._pde.steady import solve", "from .. import _pde", "import rbfx._pde.solvers.steady"],
)
def test_an_upward_import_inside_a_function_is_noticed(line):
    assert upward_imports(ast.parse(f"def f():\n    {line}"), ("_io", "plot")) == ["_pde"]


def test_no_object_changes_after_construction():
    for path, tree in MODULES.items():
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            stores = [
                ast.unparse(node)
                for node in ast.walk(function)
                if isinstance(node, ast.Attribute | ast.Subscript)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node).startswith("self.")
            ]
            # scikit-learn's protocol has `fit` change the estimator.
            allowed = function.name.endswith("init__") or path.name in ("cache.py", "sklearn.py")
            assert allowed or not stores, path


def test_no_public_parameter_lacks_a_real_type():
    for name in rbfx.__all__:
        thing = getattr(rbfx, name)
        members = inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else []
        own = [f for key, f in members if key[0] != "_" or key.endswith("__")]
        for function in (f for f in [thing, *own] if f.__module__.startswith("rbfx")):
            for p in inspect.signature(function).parameters.values():
                assert p.annotation is not Any, (name, function.__name__, p.name)


@pytest.mark.slow
def test_importing_rbfx_is_light_and_changes_no_setting():
    code = """
import sys, rbfx
assert "jax" not in sys.modules
[getattr(rbfx, name) for name in rbfx.__all__]
import jax
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "meshio", "sklearn", "pyamg"} & set(sys.modules)
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"JAX_ENABLE_X64": "0"}
    )
