"""Surfaces of tubes, and of outlines that are nothing like a hippocampus."""

import meshes
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage
from tubes import HIGH, LENGTH, TAPERS, WIDE, Tube

from hippoflow.nodes.core.types import voxel_volume
from hippoflow.nodes.shape.centreline import has_axis
from hippoflow.nodes.shape.mesh import VERTICES, faces
from hippoflow.nodes.shape.profile import profile
from hippoflow.nodes.shape.surface import surface


def in_own_space(tube, *pose):
    frame, to_own = tube.frame(*pose)
    found = surface(frame, frame.inside)
    return apply_affine(to_own, found.vertices), found


def test_the_checks_notice_a_hole_a_turned_triangle_and_a_crossing():
    found = in_own_space(Tube())[1]
    assert not meshes.is_closed(found.faces[1:])
    assert not meshes.is_closed(np.vstack([found.faces[:1, ::-1], found.faces[1:]]))
    pushed = found.vertices.copy()
    pushed[1001] += 1.3 * (pushed[1021] - pushed[1001])
    assert meshes.crossings(pushed, found.faces) >= 6


@pytest.mark.parametrize(("bend", "side"), [(0, "left"), (45, "right"), (90, "left")])
def test_the_surface_lies_on_the_outline_and_knows_its_size(bend, side):
    tube = Tube("club", bend)
    vertices, found = in_own_space(tube, bend, (0.85, 1, 1.15), side)
    along, u, v = tube.coordinates(vertices.T)
    inner = np.abs(along) < 0.35 * LENGTH
    radius = np.hypot(u, v)[inner]
    scale = np.sqrt(TAPERS["club"](2 * along / LENGTH)[inner])
    wanted = radius * scale / np.hypot(u / WIDE, v / HIGH)[inner]
    assert np.abs(radius - wanted).max() < 0.3
    assert np.abs(found.size_mm[inner] - wanted).mean() < 0.15
    assert meshes.volume(found.vertices, found.faces) == pytest.approx(tube.volume, rel=0.01)


def test_a_vertex_is_the_same_place_on_another_grid_and_on_the_mirrored_side():
    tube = Tube("club", 60)
    left, one = in_own_space(tube, 5, (0.9, 1, 1.1), "left")
    right, other = in_own_space(tube, 5, (1.15, 0.8, 1), "right")
    assert left.shape == (VERTICES, 3)
    assert np.linalg.norm(left - right, axis=1).mean() < 0.3
    assert left[0, 1] < -20 < 20 < left[-1, 1]
    assert np.array_equal(one.faces, faces())
    assert np.array_equal(other.faces, faces()[:, ::-1])


def blobs(inside, rng):
    return ndimage.gaussian_filter(rng.normal(size=inside.shape), 2) > 0.05


def slabs(inside, rng):
    return inside * (np.indices(inside.shape).sum(axis=0) % 16 < 7)


def sheet(inside, rng):
    return np.indices(inside.shape)[0] == inside.shape[0] // 2


def small_cube(inside, rng):
    return (np.indices(inside.shape) < 5).all(axis=0)


OUTLINES = {
    "blobs": blobs,
    "slabs": slabs,
    "sheet": sheet,
    "small cube": small_cube,
    "hollow": lambda inside, rng: (inside > 0.5) & ~ndimage.binary_erosion(inside > 0.5),
    "speckle": lambda inside, rng: (inside > 0.5) & (rng.random(inside.shape) < 0.3),
    "faint": lambda inside, rng: 0.1 * inside,
    "horseshoe": lambda inside, rng: inside,
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(OUTLINES)))
def test_any_outline_gives_a_closed_surface_of_its_volume_that_does_not_cross_itself(seed, name):
    tube = Tube("cylinder", 240 if name == "horseshoe" else 60)
    frame = tube.frame(seed, side="right" if seed % 2 else "left")[0]
    inside = OUTLINES[name](frame.inside, np.random.default_rng(seed)).astype(np.float32)
    assert has_axis(frame, inside)
    found, volume = surface(frame, inside), inside.sum() * voxel_volume(frame.affine)
    assert meshes.is_closed(found.faces)
    assert meshes.crossings(found.vertices, found.faces) == 0
    assert meshes.volume(found.vertices, found.faces) == pytest.approx(volume, rel=0.03)
    assert np.isfinite(found.size_mm).all()
    areas = profile(frame, inside)
    assert areas.area_mm2 @ areas.length_mm == pytest.approx(volume, rel=0.01)
