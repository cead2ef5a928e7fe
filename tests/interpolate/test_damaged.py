"""An edited model is a quick `ValueError`, not a crash, a hang or wrong values."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rbfx

STORED = Path(__file__).parents[1] / "release"


def text(old, new):
    return "rbfx.json", lambda data: data.replace(old, new)


def array(name, change):
    def edit(data):
        np.save(file := io.BytesIO(), change(np.load(io.BytesIO(data))))
        return file.getvalue()

    return f"{name}.npy", edit


def eight_terabytes(data):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


EDITS = {
    "huge array": ("data.values.npy", eight_terabytes),
    "kind": text(b'"interpolant"', b"[]"),
    "degree": text(b'"degree": 6', b'"degree": 1000000000000'),
    "overlap": text(b'"overlap": ', b'"overlap": 1000000000'),
    "names": text(b'"names": [', b'"names": 3, "other": ['),
    "kernel": text(b'"parameters": {}', b'"parameters": 7'),
    "stencils": array("fits.stencils", lambda a: a + 1),
    "fractional indices": array("fits.stencils", lambda a: a + 0.5),
    "nodes": array("pool.node", lambda a: a * 10**6),
    "values": array("data.values", lambda a: a[:-1]),
    "text": array("fits.epsilon", lambda a: a.astype(str)),
    "loop": array("cover.child", lambda a: np.where(a > 2, 1, a)),
    "endless walk": array("cover.escape", np.zeros_like),
}


NEWER_EDITS = {
    "clusters": array("0/backdrop.cluster", lambda a: a + 1),
    "backdrop": array("0/backdrop.coefficients", lambda a: a[:, 1:]),
    "trust": array("0/0/layer.trust", lambda a: np.tile(a, 3)),
    "turn": array("0/variogram.turn", lambda a: a[1:]),
    "owners": text(b'"owners": []', b'"owners": [0, 1]'),
    "no layers": text(b'"parts": [', b'"parts": [], "other": ['),
}
NEWEST_EDITS = {
    "bumps": array("0/bumps.rows", lambda a: a + 1000),
    "heights": array("0/bumps.heights", lambda a: a[1:]),
    "parameters": array("0/0/kernels.parameters", lambda a: a[1:]),
    "weights": array("design.weights", lambda a: a[1:]),
    "outside": text(b'"outside": "extend"', b'"outside": "elsewhere"'),
}
CASES = {name: ("partition-v1", *edit) for name, edit in EDITS.items()}
CASES |= {name: ("partition-v2", *edit) for name, edit in NEWER_EDITS.items()}
CASES |= {name: ("suspects-v3", *edit) for name, edit in NEWEST_EDITS.items()}


@pytest.mark.slow
@pytest.mark.timeout(60)
@pytest.mark.parametrize(("stored", "member", "edit"), CASES.values(), ids=CASES)
def test_an_edited_model_is_refused(tmp_path, stored, member, edit):
    path = tmp_path / "edited.rbfx"
    with zipfile.ZipFile(STORED / f"{stored}.rbfx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == member else old.read(name))
    with pytest.raises(ValueError, match="damaged|unknown kind"):
        rbfx.load(path)
