"""Every Python block of the README and the manual runs, and so does every `$ rbfx` line."""

import re
from pathlib import Path

import pytest

import rbfx

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if re.search("^```(python|console)$", page.read_text(), re.MULTILINE)
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs(page, run_page):
    run_page(page.read_text(), page.name)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: rbfx\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(rbfx.__all__)
    assert all(getattr(rbfx, name).__doc__ for name in listed)
