"""A small case of benchmarks/group_statistics.py."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest


def test_rows_that_tell_nothing_of_their_acquisition_give_the_textbook_rate(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    benchmark = import_module("group_statistics")
    study = benchmark.Study(faster_percent=-2.0, most_visits=4)
    cohort = benchmark.simulate(study, np.random.default_rng(0))
    assert not any("acquisition" in row for row in cohort.rows)
    found = benchmark.rates(cohort)["difference"]
    assert found == pytest.approx(benchmark.textbook_mixed(cohort), abs=1e-3)
