import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.spatial.transform import Rotation

from hippoflow.nodes.statistics import places
from hippoflow.nodes.statistics.mean_surface import mean_surface
from hippoflow.nodes.statistics.models import fit_linear
from hippoflow.nodes.statistics.places import PlaceFit, draw_signs, family_wise

_random = np.random.default_rng(0)
GROUP = np.repeat([0, 1, 2], [14, 6, 9])
DESIGN = np.column_stack([np.eye(3)[GROUP], _random.normal(GROUP, 1)])
VALUES = 100 + 5 * DESIGN[:, 3:] + _random.normal(0, 1 + GROUP[:, None], (len(GROUP), 7))
WEIGHTS = np.array([-1.0, 1, 0, 0])


def test_each_place_has_the_test_that_a_volume_would_have():
    found = PlaceFit.of(DESIGN, VALUES).estimate(WEIGHTS)
    for place, values in enumerate(VALUES.T):
        alone = fit_linear(DESIGN, values).estimate(WEIGHTS)
        assert found.p[place] == pytest.approx(alone.p)
        assert (found.value + found.margin)[place] == pytest.approx(alone.interval[1])


def test_flips_agree_with_refitting_flipped_data_in_statsmodels(monkeypatch):
    monkeypatch.setattr(places, "_CELLS_AT_ONCE", 1000)  # three chunks, the last of them short
    merged = np.column_stack([DESIGN[:, 0] + DESIGN[:, 1], DESIGN[:, 2:]])
    nulls = [sm.OLS(values, merged).fit() for values in VALUES.T]
    scaled = [null.resid / np.sqrt(1 - null.get_influence().hat_matrix_diag) for null in nulls]
    signs, fit = draw_signs(len(GROUP), 10), PlaceFit.of(DESIGN, VALUES)
    largest = [
        max(
            abs(sm.OLS(own * one, DESIGN).fit(cov_type="HC2").t_test(WEIGHTS).tvalue.item())
            for one in scaled
        )
        for own in signs
    ]
    found = stats.t.isf(fit.least_p_by_chance(WEIGHTS, signs) / 2, fit.estimate(WEIGHTS).freedom)
    assert found == pytest.approx(largest, rel=0.002)


def test_a_place_where_nothing_varies_has_no_p_and_leaves_the_others_alone():
    signs = draw_signs(len(GROUP), 50)
    padded = PlaceFit.of(DESIGN, np.column_stack([VALUES, 0 * GROUP, 0 * GROUP + 3.3]))
    chance = padded.least_p_by_chance(WEIGHTS, signs)
    assert chance == pytest.approx(
        PlaceFit.of(DESIGN, VALUES).least_p_by_chance(WEIGHTS, signs), rel=1e-3
    )
    corrected = family_wise(padded.estimate(WEIGHTS).p, [chance])
    assert np.isnan(corrected).tolist() == 7 * [False] + 2 * [True]


def test_the_correction_counts_the_flips_that_do_as_well_anywhere_in_the_family():
    chance = [np.array([0.5, 0.01, 0.2, 0.3]), np.array([0.04, 0.6, 0.7, 0.1])]
    found = family_wise(np.array([0.001, 0.04, 0.15]), chance)
    assert found == pytest.approx([1 / 5, 3 / 5, 4 / 5])
    assert family_wise(np.array([0.4]), [np.full(9, 0.5)]) == 0.4


def test_the_mean_surface_undoes_each_pose_and_keeps_the_mean_size():
    shape = _random.normal(0, [8, 20, 5], (30, 3))
    shape -= shape.mean(axis=0)
    turned = Rotation.from_rotvec([[0, 0, 0], [3, 0, 0], [0.5, -2, 1]])
    poses = zip(turned, (0.9, 1.0, 1.4), (7, -300, 90), strict=True)
    surfaces = [turn.apply(scale * shape) + shift for turn, scale, shift in poses]
    assert mean_surface(surfaces) == pytest.approx(1.1 * shape + 7)
