"""Each example of the manual checks its own answer and leaves a picture."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [page.read_text("utf-8") for page in sorted((ROOT / "docs").glob("*.md"))]
SCRIPTS = re.findall(r'--8<-- "(scripts/examples/(?!many_processes).+)"', "".join(PAGES))


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_matches_its_reference(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(str(ROOT / script), run_name="__main__")
    plt.close("all")
    picture = f"{Path(script).stem}.png"
    assert plt.imread(picture).std() > 0 and (ROOT / "docs" / "images" / picture).exists()
