"""Build the native library where there is a C++17 compiler; rbfx also works without it."""

import importlib.util
from pathlib import Path

from setuptools import Extension, setup

source = Path("rbfx/_runtime/csrc")
jaxlib = importlib.util.find_spec("jaxlib")
# XLA's foreign function interface is a set of headers that come with jaxlib.
headers = [str(Path(jaxlib.origin).parent / "include")] if jaxlib and jaxlib.origin else []

setup(
    ext_modules=[
        Extension(
            "rbfx._runtime._native",
            sources=sorted(path.as_posix() for path in source.glob("*.cc")),
            depends=sorted(path.as_posix() for path in source.glob("*.h")),
            include_dirs=headers,
            extra_compile_args=[
                "-std=c++17",
                "-O2",
                "-g0",
                "-w",
                "-fno-math-errno",  # So that a square root is one instruction.
                "-ffp-contract=fast",  # Fused multiply-adds, where the processor has them.
                "-fvisibility=hidden",  # Only what RBFX_EXPORT marks can be called.
            ],
            optional=True,
            # The library is loaded by ctypes and uses no Python API, so one wheel serves all.
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
