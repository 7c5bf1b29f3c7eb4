"""Each contrast is judged by its own limits, and what disagrees with the image is named."""

import pytest

from hippoflow.nodes.measure.quality.verdict import assess
from hippoflow.nodes.measure.quality.weighting import Weighting

HEAD = {"template_match": 0.8, "white_over_grey": 0.8, "recognised": 1}
SIDE = {"volume_mm3": 3400, "voxel_mm": 1.0, "noise": 0.04}


def judge(weighting, head=HEAD, **side):
    return assess(head, dict.fromkeys(("left", "right"), SIDE | side), [], [], weighting=weighting)


@pytest.mark.parametrize("contrast", ["T2w", "FLAIR", "PDw"])
def test_a_good_scan_warns_only_of_its_contrast_and_has_no_predicted_dice(contrast):
    weighting = Weighting(contrast, contrast, contrast)
    good = judge(weighting)
    assert (good.verdict, good.predicted_dice) == ("warn", None)
    assert len(good.reasons) == 1 and f"from a {contrast} scan can be" in good.reasons[0]
    assert "left_predicted_dice" not in good.measures
    for thickness in (3, 5.5):
        thick = judge(weighting, voxel_mm=thickness)
        assert thick.verdict == "warn" and "too thick to trust" in thick.reasons[0]


@pytest.mark.parametrize(
    ("weighting", "words"),
    [
        (Weighting("T2w", "T2w", "T1w"), "named T1w, but the image looks like T2w"),
        (Weighting("PDw", "FLAIR", "PDw"), "as PDw, as was asked, but the image looks like FLAIR"),
    ],
)
def test_a_disagreement_names_both(weighting, words):
    quality = judge(weighting)
    assert quality.verdict == "warn" and len(quality.reasons) == 2 and words in quality.reasons[0]


@pytest.mark.parametrize(
    ("weighting", "head"),
    [
        (Weighting("T1w", None), HEAD | {"white_over_grey": 1.3}),
        (Weighting("T2w", None), HEAD),
        (Weighting("T2w", "T2w"), HEAD | {"template_match": 0.3}),
        (Weighting("T1w", "T2w"), HEAD),
    ],
)
def test_a_scan_that_is_not_understood_fails(weighting, head):
    quality = judge(weighting, head)
    assert (quality.verdict, quality.measures["understood"]) == ("fail", 0)
