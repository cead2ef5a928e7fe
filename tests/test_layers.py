import ast
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "rbfx"
LAYERS = [
    "_checks",
    "_archive",
    "_progress",
    "_geometry",
    "_polynomials",
    "_kernels",
    "_operators",
    "_stencil",
    "_shape",
    "_sparse",
    "_basis",
    "_weights",
    "_discretize",
    "_interpolate",
    "_pde",
    "_io",
    "_sharded",
    "sklearn",
    "_cli",
    "__main__",
    "__init__",
]


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        # Imports inside functions, such as a solution's `plot`, load optional layers on demand.
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                target = node.module.split(".")[0]
                if LAYERS.index(target) > LAYERS.index(parts[0]):
                    upward.append((parts, target))
    assert not upward


def test_importing_rbfx_is_light_and_changes_no_setting():
    code = """
import sys, rbfx
assert "jax" not in sys.modules
[getattr(rbfx, name) for name in rbfx.__all__]
import jax
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "meshio", "sklearn", "pyamg"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
