import math

import numpy as np
import pytest

from hippoflow.nodes.core.types import Box, Evidence, Fusion, WarpedAtlases
from hippoflow.nodes.measure.quality.outline_measures import fusion_measures, result_measures
from hippoflow.nodes.measure.quality.verdict import assess

HEAD = {
    "template_match": 0.8,
    "tilt_degrees": 15,
    "stretch": 1.1,
    "size": 0.91,
    "brain_coverage": 1,
}
SIDE = {
    "box_match": 0.92,
    "noise": 0.05,
    "ripple": 0.08,
    "sharpness": 0.25,
    "blank": 0.0,
    "contrast": 0.55,
    "white_matter": 0.9,
    "warp_mm": 1.4,
    "local_match": 0.9,
    "edge_match": 0.95,
    "kept_fusion": 0.92,
    "voxel_mm": 1.0,
    "beyond_view": 0.0,
    "atlas_match": 0.95,
    "atlas_agreement": 0.87,
    "atlases_used": 15,
    "volume_mm3": 3400.0,
    "confidence": 0.91,
    "calibrated": 1.0,
}


def library(dice=0.89, **measures):
    return [
        {"dice": dice + step, "measures": SIDE | measures} for step in np.linspace(-0.02, 0.02, 9)
    ]


def judge(*, head=(), left=(), both=(), reference=None, warnings=(), **options):
    sides = {"left": SIDE | dict(both) | dict(left), "right": SIDE | dict(both)}
    reference = library() if reference is None else reference
    return assess(HEAD | dict(head), sides, reference, warnings, **options)


def test_an_ordinary_scan_passes_with_its_librarys_dice():
    quality = judge()
    assert (quality.verdict, quality.reasons) == ("pass", ()) and quality.notes == ()
    assert quality.predicted_dice == pytest.approx(0.89, abs=0.002)
    assert quality.measures["left_relative_volume"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("measure", "doubtful", "hopeless", "words"),
    [
        ("beyond_view", 0.03, 0.2, "field of view"),
        ("contrast", 0.15, 0.0, "contrast"),
        ("noise", 0.25, 0.6, "noisy"),
        ("sharpness", 0.08, 0.04, "blurred"),
        ("box_match", 0.68, 0.4, "unlike the template"),
        ("local_match", 0.65, 0.4, "not recognised"),
        ("white_matter", 0.3, 0.2, "surgery"),
        ("warp_mm", 6, 10, "bent"),
        ("volume_mm3", 700, 300, "cubic mm"),
    ],
)
def test_a_fault_warns_then_fails_and_names_its_side(measure, doubtful, hopeless, words):
    mild, severe = (judge(left={measure: value}) for value in (doubtful, hopeless))
    assert (mild.verdict, severe.verdict) == ("warn", "fail")
    assert words in severe.reasons[0] and "on the left" in severe.reasons[0]


def test_each_side_is_quoted_with_its_own_value():
    quality = judge(both={"beyond_view": 0.02}, left={"beyond_view": 0.3})
    assert quality.reasons[:2] == (
        "the field of view cuts off 30% of the hippocampus on the left",
        "the field of view cuts off 2% of the hippocampus on the right",
    )
    assert judge(both={"noise": 0.3}).reasons == ("the scan is noisy on both sides",)


def test_a_cut_hippocampus_is_not_called_small_or_operated_on():
    quality = judge(left={"beyond_view": 0.5, "volume_mm3": 1700, "white_matter": 0.1})
    assert len(quality.reasons) == 1 and quality.notes == ()
    assert quality.predicted_dice == pytest.approx(judge().predicted_dice * 2 / 3)


def test_uneven_white_matter_is_motion_only_if_both_sides_have_it():
    assert judge(left={"ripple": 0.21}).verdict == "pass"
    assert "motion" in judge(both={"ripple": 0.21}).reasons[0]


def test_clipped_intensities_warn_and_do_not_pass_for_atrophy():
    assert "clipping" in judge(both={"white_matter": 1.5, "volume_mm3": 2000}).reasons[0]


def test_the_side_that_fits_worse_is_doubted_only_if_it_is_the_larger():
    assert (
        judge(left={"edge_match": 0.88, "local_match": 0.8, "volume_mm3": 2300}).verdict == "pass"
    )
    assert (
        "scar"
        in judge(left={"edge_match": 0.88, "local_match": 0.8, "volume_mm3": 4300}).reasons[0]
    )


def test_failures_come_before_warnings_and_a_readers_warning_is_kept():
    quality = judge(head={"brain_coverage": 0.5}, both={"voxel_mm": 5}, warnings=["odd header"])
    assert quality.verdict == "fail"
    assert [reason[:10] for reason in quality.reasons] == ["the slices", "the scan s", "odd header"]
    assert judge(warnings=["odd header"]).verdict == "warn"


def test_a_well_matched_head_on_its_side_fails_since_it_may_be_mirrored():
    quality = judge(head={"tilt_degrees": 88})
    assert quality.verdict == "fail" and "left and right" in quality.reasons[0]
    assert quality.predicted_dice is None


def test_atrophy_passes_with_notes_that_quote_the_volumes():
    quality = judge(left={"volume_mm3": 1400, "box_match": 0.8, "confidence": 0.86, "fluid": 0.2})
    assert (quality.verdict, quality.reasons) == ("pass", ())
    assert quality.notes == (
        "the left hippocampus is small: 1400 cubic mm, 41% of the library's usual",
        "the left hippocampus is 59% smaller than the right: 1400 against 3400 cubic mm",
        "much fluid surrounds the left hippocampus, as in atrophy",
    )


def test_volumes_are_noted_by_the_protocol_and_the_size_of_the_head():
    small = {"volume_mm3": 1600}
    assert len(judge(both=small).notes) == 2
    assert not judge(both=small, head={"size": 0.7}).notes
    assert not judge(both=small, reference=library(**small)).notes
    assert not judge(both=small, reference=[]).notes


def test_a_low_prediction_carries_the_verdict_and_brings_out_milder_faults():
    noisy = {"noise": 0.18}
    assert judge(both=noisy).verdict == "pass"
    quality = judge(both=noisy, left={"confidence": 0.75})
    assert quality.verdict == "warn"
    assert quality.reasons == (
        "the scan is noisy on the left",
        f"the predicted Dice is {quality.predicted_dice:.3f} on the left",
    )
    assert judge(left={"confidence": 0.5}).verdict == "fail"


def test_a_hippocampus_in_much_fluid_may_lose_more_dice_but_not_all():
    unsure = {"confidence": 0.83}
    assert judge(both=unsure | {"fluid": 0.03}).verdict == "warn"
    assert judge(both=unsure | {"fluid": 0.16}).verdict == "pass"
    assert judge(both={"confidence": 0.75, "fluid": 0.3}).verdict == "warn"


def test_confidence_counts_only_after_the_corrector():
    plain = {"calibrated": 0}
    assert (
        judge(both=plain | {"confidence": 0.6}).predicted_dice == judge(both=plain).predicted_dice
    )


@pytest.mark.parametrize(
    ("scan", "words"), [({"voxel_mm": 2.0}, "voxels of 2.0 mm"), ({"sharpness": 0.13}, "blurred")]
)
def test_a_coarse_scan_warns_unless_a_corrector_has_learned_such_scans(scan, words):
    assert judge(both=scan).verdict == "pass"
    (old,) = judge(both=scan, knows_scanners=False).reasons
    assert words in old and "too small" in old and "build the library again" in old
    (plain,) = judge(both=scan | {"calibrated": 0}).reasons
    assert words in plain and "default workflow" in plain
    assert judge(both=scan, reference=library(**scan), knows_scanners=False).verdict == "pass"
    assert judge(both={"voxel_mm": 1.33}, knows_scanners=False).verdict == "pass"


def test_a_contrast_agent_is_named_in_place_of_motion():
    bright = {"enhancement": 0.01, "plexus_enhancement": 0.01, "ripple": 0.2}
    (reason,) = judge(both=bright).reasons
    assert "gadolinium" in reason
    (reason,) = judge(agent="ce-gad in the scan's name says").reasons
    assert "contrast agent was given, as ce-gad" in reason
    assert judge(both=bright | {"ripple": 0.4}).verdict == "fail"


def test_what_shines_on_one_side_alone_is_no_contrast_agent():
    bright = {"enhancement": 0.03, "plexus_enhancement": 0.04}
    assert "contrast agent" in " ".join(judge(both=bright).reasons)
    assert "contrast agent" not in " ".join(judge(left=bright).reasons)


def test_bright_arteries_and_noise_are_no_contrast_agent():
    assert judge(both={"enhancement": 0.01, "plexus_enhancement": 0}).verdict == "pass"
    noisy = {"enhancement": 0.01, "plexus_enhancement": 0.01, "noise": 0.4}
    assert judge(both=noisy).reasons == ("the scan is noisy on both sides",)
    (reason,) = judge(both=noisy | {"noise": 0.05, "blank": 0.3}, left={"blank": 0}).reasons
    assert "masked out" in reason


def test_a_crop_is_judged_without_a_head_or_a_reference():
    assert assess({}, {"right": SIDE}, [], []).verdict == "pass"
    assert assess({}, {"right": SIDE | {"noise": 0.6}}, [], []).verdict == "fail"


def test_an_empty_result_fails_with_finite_measures():
    quality = judge(both=result_measures(np.zeros((1, 4, 4, 4)), np.ones(3)))
    assert quality.verdict == "fail"
    assert all(map(math.isfinite, quality.measures.values()))


def test_measures_of_shapes_with_known_answers():
    parts = np.zeros((3, 1, 10, 1, 1), np.float32)
    parts[0, :, 0:4] = parts[1, :, 0:4] = parts[2, :, 2:6] = 1
    valid = np.arange(10).reshape(10, 1, 1) > 0
    box = Box("left", parts[0, 0], valid, parts[:, 0], np.eye(4), np.eye(4), parts[:, 0])
    atlases = WarpedAtlases(parts[:, 0], parts, np.array([0.7, 0.8, 0.9]))
    found = fusion_measures(Evidence(box, atlases, Fusion(parts[2], None)))
    found |= result_measures(0.8 * parts[0], np.array([1, 2, 1.5]), sdm=parts[2, 0])
    known = {"atlas_match": 0.8, "atlas_agreement": (1 + 1 + 0.5) / 3, "beyond_view": 0.25}
    known |= {"volume_mm3": 12, "confidence": 2 * 3.2 / (3.2 + 4), "kept_fusion": 0.5, "growth": 0}
    assert {name: found[name] for name in known} == pytest.approx(known)
