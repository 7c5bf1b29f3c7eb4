from dataclasses import replace

import numpy as np
import pytest
from template_boxes import bent_atlas, smooth_noise

from hippoflow.errors import DataError
from hippoflow.io.store import packing
from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.nodes.core.types import Fusion, Image, WarpedAtlases
from hippoflow.nodes.correct.corrector import Corrector
from hippoflow.nodes.prepare.locate import Location


@pytest.fixture
def stored(tmp_path):
    def through_a_file(values):
        write_bundle(tmp_path / "bundle.npz", values)
        return read_bundle(tmp_path / "bundle.npz")

    return through_a_file


def assert_close(found, expected, tolerance=0.002):
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, atol=tolerance, rtol=0)


def test_values_out_of_range_are_held_and_do_not_wrap():
    assert packing.from_fixed(packing.to_fixed(np.array([-1e4, 1e4]))).tolist() == [-127, 127]
    assert packing.from_bytes(packing.to_bytes(np.array([-0.1, 1.01]))).tolist() == [0, 1]


def test_a_prefix_is_matched_whole():
    values = packing.under("a", {"x": 1}) | packing.under("ab", {"y": 2})
    assert packing.taken_from("a", values) == {"x": 1}


def test_an_atlas_comes_back_within_its_precision(stored):
    atlas = bent_atlas(0)
    box = replace(atlas.box, side="right", valid=atlas.box.image > 0, measures={"noise": 0.1})
    found = packing.unpack_atlas(stored(packing.pack_atlas(replace(atlas, box=box))))
    assert (found.box.side, found.box.measures) == ("right", {"noise": 0.1})
    for name in ("image", "tissues", "warp"):
        assert_close(getattr(found.box, name), getattr(box, name))
    for name in ("valid", "affine", "to_template"):
        np.testing.assert_array_equal(getattr(found.box, name), getattr(box, name))
    assert_close(found.parts, atlas.parts)
    assert_close(found.from_template.data, atlas.from_template.data, 0.004)
    np.testing.assert_array_equal(found.from_template.affine, atlas.from_template.affine)


def test_a_location_comes_back(stored):
    bias, head = smooth_noise((2, 4, 5, 6), 1, 0)
    location = Location(
        from_template=np.diag([1.0, 2, 3, 1]),
        bias=Image(bias, 2 * np.eye(4)),
        head=Image(head, 3 * np.eye(4)),
        brain_mask=head > 0,
        icv_mm3=1.5e6,
        measures={"match": 0.9},
        contrast="PDw",
        seen_contrast="T2w",
    )
    found = packing.unpack_location(stored(packing.pack_location(location)))
    assert (found.contrast, found.seen_contrast) == ("PDw", "T2w")
    assert_close(found.head.data, head)
    np.testing.assert_equal(vars(found.bias), vars(location.bias))
    np.testing.assert_equal(found.head.affine, location.head.affine)
    for name in ("from_template", "brain_mask", "icv_mm3", "measures"):
        np.testing.assert_equal(getattr(found, name), getattr(location, name))


def test_warped_atlases_are_joined_in_order(stored):
    images, similarity = smooth_noise((3, 4, 5, 6), 1, 0), np.float32([0.7, 0.8, 0.9])
    parts = images[:, None].clip(0, 1)
    stacks = [WarpedAtlases(images[s], parts[s], similarity[s]) for s in (np.s_[:1], np.s_[1:])]
    found = packing.unpack_warped([stored(packing.pack_warped(one)) for one in stacks])
    assert_close(found.images, images)
    assert_close(found.parts, parts)
    assert_close(found.similarity, similarity, 0)


def test_a_corrector_comes_back_exactly(stored):
    rng = np.random.default_rng(0)
    networks = [list(rng.random((1 + number % 3, 3, 2), np.float32)) for number in range(11)]
    found = packing.unpack_corrector(stored(packing.pack_corrector(Corrector(networks, True))))
    np.testing.assert_equal(found.networks, networks)
    assert found.parts_by_slice is True


def test_a_record_keeps_its_types(stored):
    fusion = Fusion(np.float32([0.123, 0.9]), np.array([70001]))
    found = packing.unpack_arrays(Fusion, stored(packing.pack_arrays(fusion)))
    assert_close(found.parts, fusion.parts, 5e-4)
    np.testing.assert_array_equal(found.weights, fusion.weights, strict=True)


def test_a_corrector_for_other_features_is_refused():
    values = packing.pack_corrector(Corrector([[np.zeros((3, 2), np.float32)]]))
    with pytest.raises(DataError, match="another release"):
        packing.unpack_corrector(values | {"features": 0})
