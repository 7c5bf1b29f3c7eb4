"""The calibration of benchmarks/one_person.py, with the bounds that are required of it."""

from importlib import import_module
from pathlib import Path

import pytest


@pytest.mark.parametrize("controls", [5, 10, 20])
def test_few_controls_calibrate_the_curves_for_real_people(real_data, monkeypatch, controls):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    healthy, smaller = import_module("one_person").under_the_fifth(controls, draws=40)
    assert 0.02 <= healthy <= 0.07 and smaller >= 0.68
