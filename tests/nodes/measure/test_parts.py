import numpy as np
import pytest
from contour_shapes import ball, positions

from hippoflow.nodes.measure.parts import classes_of, part_shares, slice_purity, split_by_slice

X, Y, _ = positions()
CORONAL = np.array([ball(8) * (Y > 0), ball(8) * (Y < 0)])
SAGITTAL = np.array([ball(8) * (X > 0), ball(8) * (X < 0)])


def test_shares_sum_to_one_and_reach_past_the_labels():
    shares = part_shares(CORONAL)
    np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-6)
    near = ball(11) > 0.5
    np.testing.assert_array_equal(shares[0][near] > 0.5, Y[near] > 0)
    assert (part_shares(CORONAL[:1]) == 1).all()


def test_splitting_by_slice_mends_an_outlying_voxel_and_keeps_the_whole():
    parts = CORONAL.copy()
    parts[:, 17, 20, 17] = 0, 1
    split = split_by_slice(parts)
    np.testing.assert_allclose(split.sum(axis=0), ball(8), atol=1e-6)
    np.testing.assert_array_equal(classes_of(split), classes_of(CORONAL))


@pytest.mark.parametrize(("parts", "purity"), [(CORONAL, 1), (SAGITTAL, 0.5), (0 * CORONAL, 0)])
def test_purity_tells_a_coronal_cut_from_another(parts, purity):
    assert slice_purity(parts) == pytest.approx(purity)


def test_a_voxel_is_inside_by_the_sum_of_its_parts():
    parts = np.array([[0.3, 0.2, 0.25, 0.9], [0.25, 0.35, 0.25, 0]])
    assert classes_of(parts).tolist() == [1, 2, 0, 1]
