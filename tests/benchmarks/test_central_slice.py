import runpy
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "central_slice.py"
central_slice_dice = runpy.run_path(str(SCRIPT))["central_slice_dice"]


def test_only_the_slice_through_the_centre_of_the_truth_counts():
    truth, found = np.zeros((2, 12, 6, 6), bool)
    truth[1:4, :4, :4] = True
    found[2, :2, :4] = found[6:] = True
    assert central_slice_dice(found, truth) == pytest.approx(2 * 8 / (8 + 16))


def test_a_gap_at_the_centre_is_passed_over():
    truth = np.zeros((9, 4, 4), bool)
    truth[[1, 7]] = True
    assert central_slice_dice(truth, truth) == 1


def test_empty_truth_and_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match="empty"):
        central_slice_dice(np.ones((3, 3, 3)), np.zeros((3, 3, 3)))
    with pytest.raises(ValueError, match="one shape"):
        central_slice_dice(np.ones((3, 3, 1)), np.ones((3, 3, 3)))
