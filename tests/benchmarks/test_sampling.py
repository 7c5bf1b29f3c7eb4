"""The small cases of benchmarks/sampling.py, with the bounds that are required of it."""

from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture(scope="module")
def sampling(real_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        yield import_module("sampling")


def test_a_real_flair_reads_the_same_when_moved_and_shows_a_brighter_side(sampling, tmp_path):
    percent = sampling.variants("ms1", tmp_path, ("regridded", "brighter"))
    assert percent["regridded"] == pytest.approx([0, 0], abs=1)
    assert 8 <= percent["brighter"][0] <= 12 and abs(percent["brighter"][1]) < 1


def test_only_an_old_persons_own_flair_is_given_numbers(sampling, tmp_path):
    assert sampling.elderly("old04", tmp_path) == {
        "own": True,
        "mirrored": False,
        "stranger": False,
    }
