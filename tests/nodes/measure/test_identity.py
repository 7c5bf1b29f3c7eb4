import subprocess
import sys
import zlib
from dataclasses import replace
from itertools import combinations

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from hippoflow.io.demo import template_hippocampus
from hippoflow.io.template import load_template, load_template_brain
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.sampling import MIRROR, grid_points, make_affine, resample, sample_world
from hippoflow.nodes.core.types import Image
from hippoflow.nodes.learn.synthetic import synthetic_head
from hippoflow.nodes.measure.folding import GRID, SHAPE, folding_signature
from hippoflow.nodes.measure.identity import SAME_PERSON, resemblance
from hippoflow.nodes.prepare.locate import Location, locate


def sign(location):
    return folding_signature(location, load_template())


def clouds(seed, shape, width):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width)
    return (values / values.std()).astype(np.float32)


def visit(person, pose=(7, -4, 11), voxel=(1.9, 2.0, 2.2)):
    """The template with a person's own folds, on an oblique grid, and its true place."""
    brain = load_template().brain
    folded = brain.data * (0.85 + 0.15 * clouds(person, brain.data.shape, 1.2))
    shape = tuple((np.array([170, 210, 170]) / voxel).astype(int))
    to_template = rotation(*pose) @ make_affine(voxel, [-85, -122, -75])
    data = sample_world(Image(folded, brain.affine), grid_points(shape, to_template))
    from_template = make_affine([0.9, 0.95, 0.87], [30, -12, 55]) @ rotation(-9, 3, 5)
    head = Image(data, from_template @ to_template)
    return Location(from_template, head, head, data > 0.05, None, {"template_match": 0.85})


def with_data(location, data):
    return replace(location, head=Image(data.astype(np.float32), location.head.affine))


@pytest.fixture(scope="module")
def first():
    return sign(visit(1))


@pytest.fixture(scope="module")
def again():
    return visit(1, (-5, 6, -3), (2.1, 1.8, 2.0))


CHANGES = {
    "none": lambda data: data,
    "thick slices": lambda data: ndimage.uniform_filter1d(data, 3, axis=2),
    "receive field": lambda data: data * np.linspace(0.5, 1.2, len(data))[:, None, None],
    "enhanced vessels": lambda data: np.where(clouds(7, data.shape, 0.8) > 2, 3, data),
    "noise": lambda data: data + 0.1 * clouds(7, data.shape, 0),
    "reversed contrast": lambda data: 1.1 - data,
}


@pytest.mark.parametrize("change", CHANGES)
def test_protocol_neither_parts_one_person_nor_joins_two(first, again, change):
    one, other = (sign(with_data(p, CHANGES[change](p.head.data))) for p in (again, visit(2)))
    assert resemblance(first, one) >= SAME_PERSON > resemblance(one, other)


def test_error_of_the_template_affine_is_taken_up(first, again):
    error = make_affine([1.03, 0.98, 1.0], [3, -4, 2]) @ rotation(4, -2, 3)
    moved = sign(replace(again, from_template=again.from_template @ error))
    assert np.corrcoef(first.ravel(), moved.ravel())[0, 1] < SAME_PERSON
    assert resemblance(first, moved) >= SAME_PERSON


def test_mirrored_scan_is_not_the_same_person(first, again):
    mirrored = sign(replace(again, from_template=again.from_template @ MIRROR))
    assert resemblance(first, mirrored) < SAME_PERSON


def test_a_copy_scores_one_and_order_does_not_matter(first, again):
    assert resemblance(first, first.copy()) == pytest.approx(1, abs=1e-4)
    assert resemblance(first, sign(again)) == resemblance(sign(again), first)


def test_signature_is_small_and_shows_nothing_beyond_the_brain(again):
    signature = sign(again)
    assert (signature.dtype, signature.shape) == (np.int8, SHAPE)
    assert len(zlib.compress(signature.tobytes())) < 60_000
    brain = Image(again.brain_mask, again.head.affine)
    assert not signature[resample(brain, SHAPE, again.from_template @ GRID) == 0].any()
    scalp = ~ndimage.binary_dilation(again.brain_mask, np.ones((3, 3, 3)), 2)
    assert np.array_equal(sign(with_data(again, again.head.data + scalp)), signature)


def test_part_of_a_brain_is_judged_only_if_enough_is_seen_in_both(first, again):
    def planes(start, stop):
        head = again.head
        cut = Image(head.data[:, start:stop], head.affine @ make_affine(1.0, [0, start, 0]))
        return sign(replace(again, head=cut, brain_mask=again.brain_mask[:, start:stop]))

    back, front = planes(0, 60), planes(55, None)
    assert min(resemblance(first, back), resemblance(first, front)) >= SAME_PERSON
    assert resemblance(back, front) is None
    assert resemblance(first, planes(50, 62)) is None


def test_scan_that_failed_to_match_the_template_is_not_judged(first, again):
    assert resemblance(first, sign(replace(again, measures={"template_match": 0.3}))) is None


def test_signatures_without_detail_are_not_alike(first):
    flat = (first != 0).astype(np.int8)
    assert resemblance(flat, flat) < SAME_PERSON
    assert resemblance(flat, first) < SAME_PERSON


def test_comparing_does_not_load_numba():
    code = "import sys, hippoflow.nodes.measure.identity; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_demo_people_are_told_apart_raw_or_stripped():
    def located(seed, **options):
        head = synthetic_head(
            load_template_brain(), template_hippocampus(), seed, voxel=2, **options
        )[0]
        return sign(locate(Image(head.data.astype(np.float32), head.affine), load_template()))

    one = located(1, visit=1)
    assert resemblance(one, located(1, visit=2, scalp=False)) >= SAME_PERSON
    assert resemblance(one, located(2, visit=1)) < SAME_PERSON


def test_real_scans_match_only_those_of_the_same_person(real_data):
    targets = [(1003, 1023), (1004, 1024), (1018, 1038), (1104,), (1113,), (1119,), (1125,)]
    people = [[f"miccai2012/targets/sub-{n}/anat/sub-{n}_T1w" for n in one] for one in targets]
    people += [["coil/raw", "coil/normalised"], ["gadolinium/before", "gadolinium/after"]]
    people += [[f"clinic/sub-{one}_ses-{n}_T1w" for n in (1, 2)] for one in "ab"]
    scans = []
    for person, names in enumerate(people):
        for name in names:
            image = nib.load(real_data / f"{name}.nii.gz")
            scan = Image(image.get_fdata(dtype=np.float32), image.affine)
            scans.append((person, name, sign(locate(scan, load_template()))))
    for (person, name, one), (other_person, other_name, other) in combinations(scans, 2):
        same = resemblance(one, other) >= SAME_PERSON
        assert same == (person == other_person), (name, other_name)
