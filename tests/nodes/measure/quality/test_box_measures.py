"""What is measured of an image, and what is cleared from it, before any atlas is used."""

import numpy as np
import pytest
from scipy import ndimage

from hippoflow.io.template import load_template
from hippoflow.nodes.core.sampling import shrink
from hippoflow.nodes.core.types import Image
from hippoflow.nodes.measure.quality.box_measures import (
    anatomy_measures,
    blank_share,
    box_measures,
    slice_thickness,
)
from hippoflow.nodes.prepare.padding import field_of_view
from hippoflow.nodes.prepare.speckle import without_speckle


@pytest.fixture(scope="module")
def template():
    return load_template()


def measured(image, template):
    return box_measures(image, np.ones(image.shape, bool), template.box.data, template.distance)


def test_noise_ripple_and_blur_each_move_their_own_measure(template):
    image = template.box.data
    speckle = np.random.default_rng(0).standard_normal(image.shape, np.float32)
    waves = np.sin(np.arange(image.shape[2], dtype=np.float32) / 2)
    clean, noisy, ghosted, blurred = (
        measured(one, template)
        for one in (
            image,
            image + 0.3 * speckle,
            image + 0.3 * waves,
            ndimage.uniform_filter1d(image, 5, axis=2),
        )
    )
    assert clean["box_match"] == pytest.approx(1) and clean["ripple"] == 0
    assert noisy["noise"] == pytest.approx(0.3, rel=0.3)
    assert ghosted["ripple"] == pytest.approx(0.3, rel=0.3) and ghosted["noise"] < 0.1
    assert blurred["sharpness"] < 0.75 * clean["sharpness"]


def test_masked_voxels_are_blank_and_noisy_fluid_is_not():
    raw = np.random.default_rng(0).uniform(20, 100, (10, 10, 10))
    everywhere = np.ones(raw.shape, bool), np.zeros(raw.shape)
    assert blank_share(raw, *everywhere, 40) < 0.03
    raw[:3] = 0
    assert blank_share(raw, *everywhere, 40) == pytest.approx(0.3)


def test_a_lesion_of_one_third_and_a_shift_are_measured(template):
    image, points = template.box.data, template.points
    valid = np.ones(image.shape, bool)
    clean = anatomy_measures(image, valid, template, points, points)
    assert clean == pytest.approx({"local_match": 1, "white_matter": 1, "warp_mm": 0}, abs=0.12)
    scar = np.where(points[1] > -21, 0.1 * np.sin(points[0]), image)
    scarred = anatomy_measures(scar, valid, template, points, points)
    assert scarred["white_matter"] == 0 and scarred["local_match"] < 0.3
    shifted = anatomy_measures(image, valid, template, points + 2, points)
    assert shifted["warp_mm"] == pytest.approx(np.sqrt(12), rel=1e-3)


def test_padding_is_dropped_only_where_the_data_end_abruptly():
    ball = np.linalg.norm(np.indices((120, 120, 120)) - 60, axis=0) < 55
    assert field_of_view(ball) == (slice(0, 120),) * 3
    ball[:, :, :40] = 0
    assert field_of_view(ball) == (slice(0, 120), slice(0, 120), slice(40, 120))


def test_speckled_air_is_darkened_and_the_head_kept():
    radius = np.linalg.norm(np.indices((64, 64, 64)) - 31.5, axis=0)
    speckle = np.random.default_rng(0).random(radius.shape, np.float32)

    def cleared(air):
        scan = Image(np.where(radius < 22, 0.5 + 0.4 * (radius < 12), air).astype("f4"), np.eye(4))
        small = shrink(scan, 2.0)
        return small.data, without_speckle(scan, small).data

    before, after = cleared(speckle)
    inner, outer = radius[::2, ::2, ::2] < 17, radius[::2, ::2, ::2] > 26
    assert np.array_equal(after[inner], before[inner])
    assert after[outer].mean() < 0.7 * before[outer].mean()
    assert np.array_equal(*cleared(0.02 * speckle))


def test_slices_that_were_only_repeated_are_as_thick_as_before():
    thick = np.random.default_rng(0).random((30, 24, 12))
    affine = np.diag([0.9, 1.2, 2.0, 1])
    assert slice_thickness(Image(np.pad(thick, 9), affine)) == pytest.approx(2)
    assert slice_thickness(Image(thick[:, :, np.arange(30) * 2 // 5], affine)) == pytest.approx(5)
