"""Every Python block of the README and the manual runs, and so does every `$ rbfx` line."""

import re
import shlex
from pathlib import Path

import pytest

import rbfx
from rbfx._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            continue
        for line in re.findall(r"^\$ (rbfx .*)", code.replace("\\\n", " "), re.MULTILINE):
            assert main(shlex.split(line, comments=True)[1:]) == 0, line


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: rbfx\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(rbfx.__all__)
    assert all(getattr(rbfx, name).__doc__ for name in listed)
