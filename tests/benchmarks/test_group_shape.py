"""The small cases of benchmarks/group_shape.py, with the bounds that are required of it."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy import stats


@pytest.fixture(scope="module")
def benchmark():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        return import_module("group_shape")


def test_a_small_older_group_that_varies_more_raises_few_false_alarms(benchmark):
    """Shuffling residuals between people would raise about three times too many here."""
    count, cohort = 400, benchmark.Cohort((36, 10), spread=3)
    fewest, most = stats.binom.ppf([0.01, 0.95], count, [0.035, 0.065]) / count
    assert fewest <= benchmark.false_alarms(cohort, count) <= most


@pytest.mark.parametrize("third", ["head", "body", "tail"])
def test_a_loss_planted_in_a_real_scan_is_found_at_its_place(
    benchmark, real_data, tmp_path_factory, third
):
    """One person is measured with and without the loss. The 15 + 15 round them are made up."""
    folder = tmp_path_factory.getbasetemp() / "local_loss"
    scans = [benchmark.segmented(folder, ["1000"], one)[0] for one in ("none", third)]
    random, ill = np.random.default_rng(0), np.arange(30) % 2
    for kind, measured in benchmark.shapes_of(scans).items():
        values = {
            key: own[ill] * random.normal(1, 0.04, own[ill].shape) for key, own in measured.items()
        }
        found = benchmark.compare(values, ill, {}, seed=0)
        is_found, _, on_the_right = benchmark.outcome(
            found, benchmark.shares_of_length(scans[0])[kind], third
        )
        assert is_found and not on_the_right, kind
