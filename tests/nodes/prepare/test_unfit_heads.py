"""Hard and unfit inputs, made from one synthetic head of 2 mm voxels."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from hippoflow.errors import DataError
from hippoflow.io.template import load_template, load_template_brain
from hippoflow.nodes.core.axis import AXIS, distance_to_axis
from hippoflow.nodes.core.sampling import grid_points, make_affine, sample_world, transform
from hippoflow.nodes.core.types import SIDES, Image
from hippoflow.nodes.learn.synthetic import synthetic_head
from hippoflow.nodes.measure.quality.causes import causes
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.prepare.hindbrain import with_hindbrain
from hippoflow.nodes.prepare.locate import locate


def make_head(**options):
    template = load_template()
    tube = Image((template.distance < 4)[None].astype(np.float32), template.box.affine)
    scan = synthetic_head(load_template_brain(), tube, seed=1, voxel=2.0, **options)[0]
    return Image(scan.data.astype(np.float32), scan.affine)


@pytest.fixture(scope="module")
def head():
    return make_head()


@pytest.fixture(scope="module")
def bare():
    return make_head(scalp=False)


@pytest.fixture(scope="module")
def plain(head):
    return locate(head, load_template())


@pytest.fixture(scope="module")
def places(head, plain):
    """Each voxel's template mm."""
    return grid_points(head.data.shape, np.linalg.inv(plain.from_template) @ head.affine)


def found(scan, data, **options):
    return locate(Image(data.astype(np.float32), scan.affine), load_template(), **options)


def shift(one, other):
    gaps = transform(one.from_template, AXIS.T) - transform(other.from_template, AXIS.T)
    return np.linalg.norm(gaps, axis=0).max()


def cause(location):
    (only,) = causes(location.measures, [])
    return only.text


@pytest.mark.parametrize("method", ["polynomial", "n4"])
def test_a_fivefold_field_is_recovered(head, plain, places, method):
    x, y, z = places
    gain = 5 ** (((x / 70) ** 2 + ((y + 20) / 85) ** 2 + (z / 75) ** 2).clip(0, 2) + 0.002 * x)
    location = found(head, head.data * gain, bias_method=method)
    brain = transform(plain.head.affine, np.argwhere(plain.brain_mask)[::9].T)
    wanted = sample_world(Image(gain, head.affine), brain) * sample_world(plain.bias, brain)
    assert np.percentile(wanted, 99) / wanted.min() > 5
    assert np.log(sample_world(location.bias, brain) / wanted).std() < 0.05
    assert shift(location, plain) < 1.5
    assert location.icv_mm3 == pytest.approx(plain.icv_mm3, rel=0.02)


def test_a_whole_head_is_measured_and_a_stripped_one_estimated(plain, bare):
    assert (plain.cranium.method, plain.cranium.note) == ("skull", None)
    assert not causes(plain.measures, [])
    cranium = found(bare, bare.data).cranium
    assert (cranium.method, cranium.distance) == ("affine", None) and "estimate" in cranium.note


def test_a_brain_extraction_that_left_the_face_and_neck_gives_an_estimate(head, bare, places):
    location = found(head, np.where(places[2] < -10, head.data, bare.data))
    assert location.cranium.method == "affine" and not location.measures["stripped"]


def test_a_brain_that_was_z_scored_in_its_mask_is_known_as_stripped(bare, plain):
    tissue = bare.data[bare.data > 40]
    location = found(bare, (bare.data - tissue.mean()) / tissue.std() * (bare.data > 40))
    assert location.measures["stripped"] and shift(location, plain) < 2


def test_a_cut_crown_withholds_the_volume(head, plain):
    top = np.flatnonzero(plain.brain_mask.any(axis=(0, 1)))[-1]
    location = found(head, head.data[:, :, : top - 10])
    assert location.icv_mm3 is None and "%" in location.cranium.note
    assert shift(location, plain) < 2


def test_the_search_over_poses_stands_in_for_the_network(head, plain):
    assert shift(locate(head, replace(load_template(), finder=None)), plain) < 1.5


def test_a_header_turned_front_to_back_is_named(head):
    turned = Image(head.data, make_affine([1, -1, 1]) @ head.affine)
    assert "front and back are swapped" in cause(locate(turned, load_template()))


def shaded(head, fluid, grey):
    return np.interp(head.data, [0, 60, 240, 590, 820], [0, 30, 400 * fluid, 400 * grey, 400])


@pytest.mark.parametrize(
    ("contrast", "fluid", "grey", "method"),
    [("T2w", 3, 1.5, "affine"), ("FLAIR", 0.2, 1.2, "skull"), ("PDw", 1.2, 1.2, "affine")],
)
def test_another_contrast_is_told_and_located(head, plain, contrast, fluid, grey, method):
    location = found(head, shaded(head, fluid, grey))
    assert (location.contrast, location.seen_contrast) == (contrast, contrast)
    assert shift(location, plain) < 3 and location.measures["template_match"] > 0.65
    assert location.cranium.method == method
    assert location.icv_mm3 == pytest.approx(plain.icv_mm3, rel=0.07)
    white = (plain.head.data > 0.97) & plain.brain_mask
    places = transform(plain.head.affine, np.argwhere(white).T)
    assert np.median(sample_world(location.head, places)) == pytest.approx(1, abs=0.1)


def test_a_t2_given_as_a_t1_is_named_and_gets_no_volume(head):
    location = found(head, shaded(head, 3, 1.5), contrast="T1w")
    assert (location.contrast, location.seen_contrast) == ("T1w", "T2w")
    assert "T2" in cause(location) and location.icv_mm3 is None


def test_a_head_of_one_shade_shows_no_contrast(head, plain):
    location = found(head, head.data > 60)
    assert (location.contrast, location.seen_contrast) == ("T1w", None)
    assert plain.seen_contrast == "T1w"


def test_a_missing_cerebellum_is_named_and_does_not_move_the_fit(bare, plain, places):
    location = found(bare, bare.data * ((places[1] > -38) | (places[2] > -20)))
    assert "cerebellum" in cause(location) and location.icv_mm3 is None
    assert shift(location, plain) < 2


@pytest.mark.parametrize("side", SIDES)
def test_a_removed_brainstem_does_not_bend_the_box(bare, places, side):
    x, y, z = places
    template, kept = load_template(), ((y > -38) | (z > -20)) & ((abs(x) > 17) | (z > -8))
    scans = [Image(bare.data * mask, bare.affine) for mask in (True, kept)]
    whole, cut = (cut_box(scan, side, template, locate(scan, template)) for scan in scans)
    near = whole.axis_distance < 6
    world = grid_points(near.shape, whole.affine)[:, near]
    gaps = sample_world(Image(cut.warp, cut.affine), world) - whole.warp[:, near]
    assert np.linalg.norm(gaps, axis=0).mean() < 0.5


def test_a_hippocampus_masked_with_the_cerebellum_is_not_drawn_in(bare, places):
    template, kept = load_template(), (places[1] > -38) | (places[2] > -20)
    scan = Image(bare.data * (kept & (distance_to_axis(places) > 7)), bare.affine)
    location = locate(scan, template)
    filled = with_hindbrain(scan, np.eye(4), location.from_template, location, template.brain).data
    assert np.median(filled[~kept & (bare.data > 400)]) > 400
    assert not filled[distance_to_axis(places) < 2].any()
    assert np.median(filled[distance_to_axis(places) < 6]) < 300


def test_a_padded_block_is_named_or_refused(head, plain, places):
    x, y, z = grid_points(head.data.shape, head.affine)
    location = found(head, head.data * ((abs(x) < 62) & (abs(y) < 45) & (abs(z + 15) < 35)))
    assert "padded with zeros" in cause(location) and shift(location, plain) < 3
    with pytest.raises(DataError, match=r"padded with zeros.*--cropped"):
        found(head, head.data * (np.abs(places.T - (-26, -22, -14)).max(axis=-1).T < 28))


def test_locating_loads_neither_ants_nor_torch():
    code = """
import sys
from hippoflow.io.template import load_template
from hippoflow.nodes.prepare.locate import locate
locate(load_template().brain, load_template())
print(sorted({"ants", "torch", "scipy.ndimage"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
