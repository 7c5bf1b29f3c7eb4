from dataclasses import replace

import numpy as np
import pytest
from contour_shapes import ball, evidence_of, positions

from hippoflow.nodes.correct.features import boundary_band
from hippoflow.nodes.learn.outlying_voxels import classes_with_outlying_voxels


@pytest.mark.parametrize("shift", [0, 4])
def test_the_band_holds_the_whole_traced_volume_near_where_it_lies(shift):
    evidence = evidence_of(1 - ball(6), [ball(6)])
    band = boundary_band(replace(evidence, phases=np.zeros((3, *ball(6).shape), np.float32)))
    truth = 2 * (ball(6, shift=shift) > 0.5).astype(np.uint8)
    classes = classes_with_outlying_voxels(band, truth)
    added = classes != truth[band.in_box]
    assert classes.sum() == truth.sum() and added.any() == bool(shift)
    assert (positions()[0][band.in_box][added] > 3).all()
