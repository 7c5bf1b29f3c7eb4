from dataclasses import replace

import numpy as np
import pytest
from synthetic_visits import averaged, change, measured, visit
from template_boxes import tube

from hippoflow.errors import DataError
from hippoflow.nodes.core.sampling import grid_points, make_affine, sample
from hippoflow.nodes.core.types import Image, Probabilities
from hippoflow.nodes.longitudinal.change import jacobian, measure_visits
from hippoflow.nodes.longitudinal.checks import people_by_anatomy, series_notes, too_blurred
from hippoflow.nodes.longitudinal.space import cut_patch

SMALL, LARGE = (1, ("loss", 0.01)), (2, ("loss", 0.10))
BLURRED, FLAT = (1, ("blur", 0.7)), (1, ("gamma", 0.6))


def notes(*keys, heads=None):
    measures = {"left": measured(*keys)}
    return series_notes("ABC"[: len(keys)], measures, heads, people_by_anatomy(measures))


def test_a_rescan_shows_no_change_and_raises_no_doubt():
    assert abs(change(0, 1)) < 0.3
    assert notes(0, 1, heads=np.array([0.997, 1.003])) == []


def test_small_and_large_losses_are_found_at_their_size():
    assert change(0, SMALL) - change(0, 1) == pytest.approx(-1, rel=0.1)
    assert change(0, LARGE) == pytest.approx(-10, rel=0.1)
    assert notes(0, LARGE) == []


def test_the_order_of_the_visits_is_of_no_account():
    for one, other in zip(measured(0, LARGE), measured(LARGE, 0)[::-1], strict=True):
        np.testing.assert_allclose(one.volumes, other.volumes, rtol=1e-5)


def test_changes_add_up_and_a_third_visit_leaves_them():
    whole = change(0, LARGE)
    steps = (1 + change(0, SMALL) / 100) * (1 + change(SMALL, LARGE) / 100)
    assert 100 * (steps - 1) == pytest.approx(whole, abs=0.2)
    assert change(0, SMALL, LARGE) == pytest.approx(whole, abs=0.2)


def test_blur_is_measured_and_not_taken_for_change():
    assert change(0, BLURRED) == pytest.approx(change(0, 1), abs=0.4)
    sharp, blunt = measured(0, BLURRED)
    assert sharp.blur < 0.1 and blunt.blur == pytest.approx(0.7, abs=0.1)
    (note,) = notes(0, BLURRED)
    assert note.startswith("B is blurred")


def test_gamma_is_measured_and_not_taken_for_change():
    assert change(0, FLAT) == pytest.approx(change(0, 1), abs=0.2)
    first, second = measured(0, FLAT)
    assert second.gamma / first.gamma == pytest.approx(0.6, abs=0.06)
    (note,) = notes(0, FLAT)
    assert "differ in contrast" in note


@pytest.mark.parametrize("flaw", [("shading", 0.01), ("noise", 0.08), ("thick", 2)], ids=str)
def test_shading_noise_and_thick_slices_are_not_taken_for_change(flaw):
    assert change(0, (1, flaw)) == pytest.approx(change(0, 1), abs=0.5)


def test_an_enhancing_plexus_is_no_loss_and_hides_none():
    agent = ("agent", 2.0)
    assert abs(change(0, (1, agent))) < 1
    assert change(0, (*LARGE, agent)) == pytest.approx(-10, abs=1.5)


def test_broad_ghosts_are_not_taken_for_change():
    assert np.mean([abs(change(0, (seed, ("ghosts", 0.08)))) for seed in (1, 2, 3)]) < 0.4


def test_a_blurred_and_enhanced_visit_is_named_and_leaves_the_others_change():
    spoiled = (3, ("blur", 1.5), ("agent", 2.0))
    assert change(0, spoiled, SMALL) == pytest.approx(change(0, SMALL), abs=0.1)
    assert too_blurred({"left": measured(0, spoiled, SMALL)}) == {1: pytest.approx(1.5, abs=0.2)}


def test_the_limit_of_blur_lies_between_slices_of_2_and_3_mm():
    assert not too_blurred({"left": measured(0, (1, ("thick", 2)))})
    assert list(too_blurred({"left": measured((1, ("thick", 3)), 0)})) == [0]


def test_another_person_is_told_from_the_two_who_match():
    (note,) = notes(0, (3, ("person", 1)), 1)
    assert "same person" in note and note.endswith("A, C against B")


def test_a_head_that_changes_size_is_named():
    (note,) = notes(0, 1, heads=np.array([0.99, 1.01]))
    assert "2.0% larger in B than in A" in note


def test_what_one_visit_lacks_is_ignored_in_both_and_named():
    cut = (1, ("cut", 28))
    assert abs(change(0, cut)) < 1
    assert any("B has data round only" in note for note in notes(0, cut))
    with pytest.raises(DataError, match="too little"):
        change(0, (1, ("cut", 46)))


def test_the_average_lies_midway_and_each_visit_gets_its_own_labels():
    made, average, _ = averaged(0, LARGE)
    first, second = measures = measured(0, LARGE)
    middle = (first.volumes + second.volumes) / 2
    np.testing.assert_allclose(middle, tube(average.warp).sum(axis=(1, 2, 3)), rtol=0.005)
    for one, measure in zip(made, measures, strict=True):
        np.testing.assert_allclose(measure.parts.sum(axis=(1, 2, 3)), measure.volumes, rtol=0.02)
        ours, truth = measure.parts > 0.5, one.truth > 0.5
        assert 2 * (ours & truth).sum() / (ours.sum() + truth.sum()) > 0.88
        seen = sample(one.box.image, grid_points(average.valid.shape, measure.rigid))
        near = average.axis_distance < 12
        assert np.corrcoef(seen[near], average.image[near])[0, 1] > 0.97


@pytest.mark.parametrize("calibrated", [True, False])
def test_one_visit_keeps_its_own_box_and_volume(calibrated):
    (made,), average, _ = averaged(0)
    (measure,) = measured(0, calibrated=calibrated)
    whole = tube(made.box.warp).sum(axis=0)
    assert average is made.box
    expected = whole.sum() if calibrated else (whole > 0.5).sum()
    assert measure.volumes.sum() == pytest.approx(expected, rel=1e-5)


def test_volumes_are_in_cubic_mm_whatever_the_averages_voxels():
    (made,), average, alignment = averaged(0)
    coarse = replace(average, affine=average.affine @ make_affine([0.9, 1.1, 1.3]))
    found = Probabilities(tube(average.warp), calibrated=True)
    (measure,) = measure_visits([made.box], [made.patch], coarse, alignment, found)
    np.testing.assert_allclose(measure.volumes, 1.287 * found.parts.sum(axis=(1, 2, 3)), rtol=1e-4)


def test_a_patch_does_not_depend_on_the_scans_units_or_axis_order():
    made = visit(0)
    flip = make_affine([1, -1, 1], [0, made.scan.data.shape[1] - 1, 0])
    patch = cut_patch(Image(1e4 * made.scan.data[:, ::-1], made.scan.affine @ flip), made.box)
    one, other = (
        sample(own.image, grid_points(own.seen.shape, own.from_space))
        for own in (patch, made.patch)
    )
    np.testing.assert_allclose(one[patch.seen == 1], other[patch.seen == 1], atol=2e-3)


def test_jacobian_of_an_affine_is_its_determinant():
    linear = np.eye(3) + 0.2 * np.random.default_rng(0).standard_normal((3, 3))
    found = jacobian(grid_points((4, 5, 6), make_affine(linear)))
    np.testing.assert_allclose(found, np.linalg.det(linear), rtol=1e-4)
