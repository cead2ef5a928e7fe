import csv
import io
from typing import NamedTuple

import jax
import numpy as np
import pytest

from rbfx._cli import main


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def header(self):
        return next(csv.reader(io.StringIO(self.out)))

    @property
    def numbers(self):
        assert self.status == 0, self.err
        return np.loadtxt(io.StringIO(self.out), delimiter=",", skiprows=1, ndmin=2)


@pytest.fixture
def rbfx_command(tmp_path, monkeypatch, capsys):
    """Run `rbfx ARGUMENTS` in this process, in an empty folder, and undo its JAX settings."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RBFX_NO_CACHE", "1")
    monkeypatch.delenv("RBFX_TRACEBACK", raising=False)
    folder = jax.config.jax_compilation_cache_dir

    def run(line, *more):
        status = main([*line.split(), *map(str, more)])
        return Run(status, *capsys.readouterr())

    yield run
    jax.config.update("jax_compilation_cache_dir", folder)
