"""Alignment, its check and the level of grey matter, on a synthetic head whose pose is known."""

import numpy as np
import pytest

from hippoflow.io.demo import template_hippocampus
from hippoflow.io.template import load_template, load_template_brain
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import MIRROR, grid_points, make_affine, resample, transform
from hippoflow.nodes.core.types import SIDES, Image
from hippoflow.nodes.learn.synthetic import synthetic_head
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.prepare.locate import locate
from hippoflow.nodes.sample.align import Aligner
from hippoflow.nodes.sample.gaps import with_gaps
from hippoflow.nodes.sample.sampled import sample_image

MOVE = make_affine(1.0, [27, -24, 17]) @ rotation(8, -5, 4)
T1_LEVELS = (0, 60, 240, 590, 820)
"""Of air, bone, fluid, grey and white matter."""
T2, PET, SIGNED = (0, 20, 900, 420, 300), (0, 0, 0, 4, 1), (0, 0, 0.02, 0.01, -0.04)


def head(seed):
    return synthetic_head(load_template_brain(), template_hippocampus(), seed, voxel=1.6)


@pytest.fixture(scope="module")
def person():
    return head(5)


@pytest.fixture(scope="module")
def location(person):
    return locate(person[0], load_template())


@pytest.fixture(scope="module")
def boxes(person, location):
    return [cut_box(person[0], side, load_template(), location) for side in SIDES]


def acquired(scan, levels, pose=MOVE, *, blur=0.6, slices=48):
    """The head in another contrast, on a tilted grid with thick coronal slices, at `pose`."""
    painted = smooth(np.interp(scan.data, T1_LEVELS, levels), blur)
    shape, edges = (104, slices, 88), np.array([-1.7, 4.0, 2.0])
    affine = rotation(20, 3, -2) @ make_affine(edges, -edges * shape / 2 - [0, 5, 0])
    return Image(resample(Image(painted, scan.affine), shape, affine), pose @ affine)


def error_mm(found, pose, labels):
    points = transform(labels.affine, np.argwhere(labels.data).T)
    return np.linalg.norm(transform(found.pose, points) - transform(pose, points), axis=0).max()


def aligned(location, image):
    return Aligner(location, with_gaps(image)).align()


@pytest.mark.parametrize(
    ("levels", "pose", "options"),
    [
        (T2, MOVE, {}),
        (T2, MOVE, {"slices": 15}),
        (SIGNED, MOVE, {}),
        (PET, make_affine(1.0, [-310, 140, 900]) @ rotation(-30, 15, 25), {"blur": 2}),
    ],
    ids=["whole", "slab", "signed", "far and blurred"],
)
def test_an_image_is_found_to_half_a_mm_or_if_blurred_to_one(
    person, location, levels, pose, options
):
    image = acquired(person[0], levels, pose, **options)
    noise = np.random.default_rng(0).normal(0, 0.03 * np.ptp(levels), image.data.shape)
    data = (image.data + noise) * np.linspace(0.8, 1.2, 104)[:, None, None]
    data[::7, ::5, ::3] = np.nan
    found = aligned(location, Image(data.astype(np.float32), image.affine))
    assert found.cause is None
    assert error_mm(found, pose, person[1]) < (1 if "blur" in options else 0.5)


def test_the_same_image_gets_the_same_pose(person, location):
    first, second = (aligned(location, acquired(person[0], T2)) for _ in range(2))
    assert np.array_equal(first.pose, second.pose)


def test_a_mirrored_image_is_named_as_one(person, location):
    assert "left and right" in aligned(location, acquired(person[0], T2, MIRROR @ MOVE)).cause


def test_another_person_is_refused(location):
    assert "another head" in aligned(location, acquired(head(6)[0], T2)).cause


def test_an_image_with_wrong_voxel_sizes_is_refused(person, location):
    assert aligned(location, acquired(person[0], T2, make_affine([1.1, 1, 1]))).cause


@pytest.mark.parametrize(
    "data",
    [
        np.random.default_rng(0).normal(size=(30, 40, 35)),
        np.full((30, 40, 35), 7.0),
        np.full((30, 40, 35), np.nan),
        np.pad([[[3.0]]], 9),
    ],
    ids=["noise", "constant", "empty", "one voxel"],
)
def test_an_image_of_no_head_is_refused(location, data):
    image = Image(data.astype(np.float32), make_affine([5, 4, 4.5], -80))
    assert "too little anatomy" in aligned(location, image).cause


def test_a_bad_start_ends_in_the_right_place_or_is_refused(person, location):
    aligner = Aligner(location, with_gaps(acquired(person[0], T2)))
    starts = (rotation(0, 0, 180), rotation(60), make_affine(1.0, [0, 25, 20]))
    ends = [aligner.refine(MOVE @ start) for start in starts]
    assert [bool(one.cause) for one in ends] == [error_mm(e, MOVE, person[1]) > 1 for e in ends]
    assert any(one.cause for one in ends)


def in_place(image, location, boxes):
    return sample_image(image, location, boxes, load_template().brain, aligned=True)


def test_grey_matter_has_its_painted_level_whatever_a_hippocampus_does(person, location, boxes):
    scan, labels = person
    painted = np.float32(T2)[np.digitize(scan.data, [30, 150, 415, 705])]
    spill = smooth(labels.data > 200, 2) > 0.02
    plain, hot = (
        in_place(Image(data, scan.affine), location, boxes)
        for data in (painted, painted * (1 + spill))
    )
    assert plain.grey == pytest.approx(420, rel=0.02)
    assert [one.grey for one in hot.sides.values()] == [plain.grey] * 2


def test_a_signed_image_has_values_but_no_level(person, location, boxes):
    scan = person[0]
    found = in_place(Image(scan.data - np.float32(600), scan.affine), location, boxes)
    assert found.grey is None and "not positive" in found.cause
    assert np.nanmin(found.sides["left"].values) < -200


def test_a_block_round_the_hippocampus_has_no_level(person, location, boxes):
    scan, labels = person
    points = grid_points(scan.data.shape, scan.affine)
    centre = points[:, labels.data > 200].mean(axis=1)
    near = np.linalg.norm(points - centre[:, None, None, None], axis=0) < 25
    found = in_place(Image(np.float32(scan.data * near), scan.affine), location, boxes)
    assert found.grey is None and "too little grey matter" in found.cause
