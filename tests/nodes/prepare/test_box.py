"""A box of another contrast looks like a T1, but shows and is judged by the scan itself."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from hippoflow.io.store.packing import pack_atlas, pack_box, unpack_box
from hippoflow.io.template import load_template
from hippoflow.nodes.core.sampling import bounds, grid_points, make_affine, sample_world
from hippoflow.nodes.core.types import Image, SideResult
from hippoflow.nodes.prepare.box import cut_box
from hippoflow.nodes.register.atlas import make_atlas
from hippoflow.report.side_views import SideView


@pytest.fixture(scope="module")
def t1():
    template = load_template()
    block = bounds(template.distance < 16, 0)
    affine = template.box.affine @ make_affine(1.0, [axis.start for axis in block])
    return Image(template.box.data[block] + 3, affine)


def t2_box(t1, noise=0.01, blur=0):
    t2 = np.interp(t1.data, [1.2, 3, 4], [2.2, 1, 0.7])
    t2 += noise * np.random.default_rng(0).standard_normal(t2.shape)
    scan = Image(ndimage.gaussian_filter(t2, (0, 0, blur)).astype(np.float32), t1.affine)
    return cut_box(scan, "left", load_template(), None, contrast="T2w")


@pytest.fixture(scope="module")
def box(t1):
    return t2_box(t1)


def test_a_t1_never_loads_the_network(t1):
    template = replace(load_template(), box_network=lambda: pytest.fail("it was loaded"))
    assert cut_box(t1, "left", template, None).scanned is None


def test_stages_see_a_t1_and_pictures_the_scan(t1, box):
    core = box.valid & (box.axis_distance < 10)
    truth = sample_world(t1, grid_points(core.shape, box.affine))[core]
    stored = unpack_box(pack_box(box))
    view = SideView.of(SideResult(stored, np.zeros((1, *core.shape), np.float32)), 0.5)
    assert np.corrcoef(stored.image[core], truth)[0, 1] > 0.8
    assert np.corrcoef(view.grey[core], truth)[0, 1] < -0.9


def test_a_library_stores_only_the_t1(box):
    atlas = make_atlas(box, np.zeros((1, *box.valid.shape), np.float32), load_template())
    assert "scanned" not in pack_atlas(atlas)


def test_noise_and_blur_are_those_of_the_scan(t1, box):
    assert t2_box(t1, noise=0.08).measures["noise"] > 3 * box.measures["noise"]
    assert t2_box(t1, blur=2.5).measures["sharpness"] < 0.6 * box.measures["sharpness"]
