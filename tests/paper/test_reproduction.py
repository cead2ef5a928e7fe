"""A slice of the paper's experiments, against its published numbers."""

import csv
import statistics
import sys
from pathlib import Path

import pytest

pytest.importorskip("matplotlib")
sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "scripts" / "paper"))

from reproduction import comparison  # noqa: E402
from reproduction.experiments import EXPERIMENTS  # noqa: E402
from reproduction.methods import Study  # noqa: E402
from reproduction.results import Cell, published, read_results  # noqa: E402
from reproduction.run import main  # noqa: E402


def measure(experiment, methods, sizes, **fields):
    study, (cells, measure_one) = Study(Path()), EXPERIMENTS[experiment]
    return {
        cell: measure_one(study, cell)
        for cell in cells(study)
        if cell.method in methods
        and cell.n in sizes
        and all(getattr(cell, name) == value for name, value in fields.items())
    }


def deviations(results):
    return comparison.deviations(results, lambda cell: True)


def assert_beats_the_paper(results, method, mean, worst):
    for table in {cell.table for cell in results}:
        gains = comparison.gains(results, table, method)
        assert min(gains) >= worst
        assert statistics.geometric_mean(gains) >= mean


def test_every_published_cell_belongs_to_an_experiment():
    planned = {cell for each in EXPERIMENTS.values() for cell in each.cells(Study(Path()))}
    assert len(published()) == 665
    assert planned >= set(published())


def test_the_copy_of_the_published_numbers(shared):
    assert published() == read_results(shared("paper/tables.csv"))


def test_poisson_with_fixed_shapes():
    found = deviations(measure("poisson", ["eps=5", "eps=10", "eps=100"], [10, 20]))
    assert len(found) == 12 and max(found) < 1e-3


@pytest.mark.slow
def test_poisson_with_the_network():
    results = measure("poisson", ["nn", "nn_degree2"], [10, 20, 40])
    assert_beats_the_paper(results, "nn", mean=3, worst=1 / 3)
    assert_beats_the_paper(results, "nn_degree2", mean=20, worst=20)


@pytest.mark.slow
def test_heat_baselines_and_fixed_shapes():
    even = {"nodes": "equidistant", "features": "distance"}
    results = measure("heat", ["fdm", "fem"], [10, 19, 37, 73, 145], kernel="imq", **even)
    results |= measure("heat", ["eps=10", "eps=100"], [10], **even)
    found = deviations(results)
    assert len(found) == 28 and max(found) < 1e-2


@pytest.mark.slow
def test_heat_with_the_network():
    results = measure("heat", ["nn"], [10, 37, 145], table="heat_1d_2_uni")
    assert_beats_the_paper(results, "nn", mean=10, worst=1 / 3)


@pytest.mark.slow
def test_interpolation_in_two_dimensions():
    found = deviations(measure("interpolation_2d", ["eps=10"], [20, 40]))
    assert len(found) == 12 and max(found) < 0.2
    assert_beats_the_paper(measure("interpolation_2d", ["nn"], [20, 40]), "nn", mean=3, worst=1 / 3)


@pytest.mark.slow
def test_the_network_beats_the_classic_rules():
    methods = ["nn", "hardy", "franke", "modified_franke"]
    results = measure("interpolation_1d", methods, [145], problem="f2", kernel="imq")
    assert comparison.lead_over_classic_rules(results, "imq", "equidistant") >= 2


def test_a_blow_up_is_recorded():
    # Every entry of the kernel matrix is exactly 1, so the outcome does not rest on rounding.
    cell = Cell("heat_1d_2_uni", "heat_sine", "imq", "equidistant", "distance", 10, "eps=1e-12")
    outcome = EXPERIMENTS["heat"].measure(Study(Path()), cell)
    assert outcome.value is None and outcome.note.startswith("blew up")


@pytest.mark.slow
def test_runs_merge_into_one_folder(tmp_path):
    for method in ("eps=10", "nn"):
        main(["--out", str(tmp_path), "--only", "poisson", "--sizes", "10", "--methods", method])
    header, *rows = csv.reader((tmp_path / "results.csv").read_text().splitlines())
    assert ",".join(header) == "table,problem,kernel,nodes,features,n,method,quantity,value"
    assert sorted(row[6] for row in rows) == ["eps=10", "eps=10", "nn", "nn"]
    assert "1.4643e-01 / 1.4643e-01" in (tmp_path / "report.md").read_text("utf-8")
    assert (tmp_path / "figures" / "convergence_poisson.png").exists()
