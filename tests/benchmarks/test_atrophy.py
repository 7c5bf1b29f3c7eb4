"""The small cases of benchmarks/atrophy.py, with the bounds that are required of it."""

from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def atrophy(real_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        yield import_module("atrophy")


@pytest.fixture(scope="module")
def elderly(atrophy, real_data, tmp_path_factory):
    heads, work = atrophy.read_rows(real_data / "elderly/dlmuse.tsv"), tmp_path_factory.mktemp("w")
    return [row for head in heads for row in atrophy.hippocampi(head, None, work)]


@pytest.mark.parametrize(("key", "least"), [("mm3", 0.86), ("horn_mm3", 0.97), ("occupancy", 0.95)])
def test_old_brains_follow_another_program(atrophy, elderly, key, least):
    assert atrophy.correlation(elderly, key) >= least


def test_each_old_hippocampus_is_one_piece_and_none_fails(elderly):
    assert all(row["pieces"] == 1 and row["verdict"] != "fail" for row in elderly)
