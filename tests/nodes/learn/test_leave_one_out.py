import numpy as np
import pytest
from contour_shapes import ball, dice, evidence_of
from level_set_scenes import only

from hippoflow.nodes.correct.corrector import Corrector
from hippoflow.nodes.correct.features import describe
from hippoflow.nodes.learn.leave_one_out import halves, leave_one_out, score_case, spread

TRUTH = (ball(7) > 0.5).astype(np.uint8)
CONTOUR = only(tissue_weight=2, region_floor=1)


def case(corrected):
    evidence = evidence_of(1 - ball(7), [ball(6), ball(6)])
    recipe = {
        "fusion": {"method": "majority"},
        "reliability": {},
        "correction": {"enabled": corrected},
    }
    return leave_one_out(evidence.box, TRUTH, evidence.atlases, recipe)


def test_only_a_workflow_with_a_corrector_keeps_a_view():
    assert case(False).view is None
    view, classes = case(True).example(CONTOUR)
    assert len(classes) == view.voxels.shape[1] and classes.sum() == TRUTH.sum()


def test_each_stage_is_scored_against_the_tracing():
    made = case(True)
    view = made.view
    always_inside = np.zeros((describe(view).shape[1] + 1, 2), np.float32)
    always_inside[-1, 1] = 9
    found = score_case(made, CONTOUR, Corrector([[always_inside]]))
    assert found["dice_fusion"] == pytest.approx(dice(ball(6), TRUTH))
    assert found["dice_level_set"] > 0.95
    assert found["dice"] == pytest.approx(2 * TRUTH.sum() / (TRUTH.sum() + view.voxels.shape[1]))
    assert found["dice_parts"] == [found["dice"]]
    assert found["measures"]["volume_mm3"] == view.voxels.shape[1]


def test_halves_share_no_one():
    assert halves("abcde") == (["a", "c", "e"], ["b", "d"])


@pytest.mark.parametrize(("limit", "kept"), [(0, []), (3, [0, 2, 4]), (9, [0, 1, 2, 3, 4, 5])])
def test_a_limited_choice_is_spread_over_the_whole(limit, kept):
    assert spread(iter(range(6)), limit) == kept
