"""A program that follows the released manual keeps working. Its pages come from git's history."""

import re
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rbfx

ROOT = Path(__file__).parents[2]
RELEASE = "b9a3a29"


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


def code_of(page):
    return re.findall(r"^```(?:python|console)\n.*?^```", page, re.MULTILINE | re.DOTALL)


def as_page(path, text):
    return f"```python\n{text}```" if path.endswith(".py") else text


def released_pages():
    """The pages and examples whose code differs from today's, which other tests run."""
    paths = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs").split()
    paths = [path for path in paths if path.endswith(".md")]
    paths += re.findall(r'--8<-- "(.+)"', git("show", f"{RELEASE}:docs/gallery.md"))
    for path in paths:
        then = as_page(path, git("show", f"{RELEASE}:{path}"))
        now = as_page(path, (ROOT / path).read_text("utf-8")) if (ROOT / path).exists() else ""
        if code_of(then) and code_of(then) != code_of(now):
            yield pytest.param(then, path, id=path)


try:
    PAGES = list(released_pages())
except (OSError, subprocess.CalledProcessError):
    pytest.skip("needs a clone with the project's history", allow_module_level=True)


def test_every_released_name_remains():
    names = re.findall(r"^::: rbfx\.(\w+)$", git("show", f"{RELEASE}:docs/api.md"), re.MULTILINE)
    assert names and set(names) <= set(rbfx.__all__)


@pytest.mark.slow
@pytest.mark.parametrize(("page", "name"), PAGES or [pytest.param("", "", marks=pytest.mark.skip)])
def test_the_released_page_runs(page, name, run_page):
    run_page(page, name)
    plt.close("all")
