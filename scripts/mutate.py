"""Break a copy of the library in one place at a time, and check that the property tests notice."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

# What to break: the file, its text, the faulty text, and the property tests that must then fail.
FAULTS = {
    "distance features": (
        "_shape/features.py",
        "return gaps[:, 0]",
        "return gaps[:, 0] + 1e-6 * stencil[0, 0]",
        "test_shape.py -k distance",
    ),
    "cloud features": (
        "_shape/features.py",
        "[x * x for x in axes]",
        "[x * x * (1 + k / 100) for k, x in enumerate(axes)]",
        "test_shape.py -k similar",
    ),
    "network": (
        "_shape/network.py",
        "jnp.exp(guess + shift)",
        "jnp.exp(guess + 0.5 * shift)",
        "test_shape.py -k alone",
    ),
    "polynomial block": (
        "_stencil/system.py",
        "monomials(x, self.degree))(self.nodes)",
        "monomials(x, self.degree))(1.000001 * self.nodes)",
        "test_weights.py",
    ),
    "loss": ("_shape/recipes.py", "10 / 9 * jnp", "jnp", "test_shape.py -k loss"),
    "guard": ("_shape/guard.py", "_MAX_STEPS = 40", "_MAX_STEPS = 1", "test_shape.py -k guard"),
    "kernel series": (
        "_kernels.py",
        "c * root_power(small, k)",
        "c * root_power(1.001 * small, k)",
        "test_kernels.py -k same",
    ),
    "tracing": (
        "_interpolate/pooling.py",
        "xp.where(_differing(columns, node), 1,",
        "xp.where(_differing(columns, node) | (xp is not np), 1,",
        "test_purity.py -k interpolant",
    ),
    "call order": (
        "_pde/solution.py",
        "return self.space.rows.choice.epsilon.copy()",
        "return (e := self.space.rows.choice.epsilon).setflags(write=True) or e",
        "test_purity.py -k earlier",
    ),
    "BDF2": (
        "_pde/bdf2.py",
        "share = (1 + ratio) / (1 + 2 * ratio)",
        "share = (1 + ratio) / (1 + 2.01 * ratio)",
        "test_pde.py -k bdf2",
    ),
}


def noticed(file: str, right: str, wrong: str, tests: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for name in "rbfx", "property_tests":
            shutil.copytree(ROOT / name, Path(folder, name))
        for name in "conftest.py", "pyproject.toml":
            shutil.copy(ROOT / name, folder)
        path = Path(folder, "rbfx", file)
        if path.read_text().count(right) != 1:
            sys.exit(f"{file} no longer holds {right!r} exactly once: update FAULTS.")
        path.write_text(path.read_text().replace(right, wrong))
        command = [sys.executable, "-m", "pytest", "-xq", *f"property_tests/{tests}".split()]
        environment = os.environ | {"PYTHONPATH": folder}
        run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        return run.returncode == 1 and "AssertionError" in run.stdout


if __name__ == "__main__":
    results = {}
    for name in sys.argv[1:] or FAULTS:
        results[name] = noticed(*FAULTS[name])
        print(f"{name}: {'noticed' if results[name] else 'NOT NOTICED'}", flush=True)
    sys.exit(not all(results.values()))
