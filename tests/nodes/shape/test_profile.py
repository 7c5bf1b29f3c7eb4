"""Profiles of tubes whose areas are known."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine
from synthetic_results import make_side
from tubes import LENGTH, Tube

from hippoflow.nodes.core.grids import make_affine
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.measure.labelling import part_volumes
from hippoflow.nodes.shape.frame import frame_of, with_correction
from hippoflow.nodes.shape.profile import profile, stations

INNER = slice(4, -4)


@pytest.mark.parametrize("kind", ["cylinder", "ellipsoid", "club"])
@pytest.mark.parametrize(
    ("bend", "voxels", "side"),
    [(0, (0.9, 1, 1.1), "left"), (45, (1.15, 1.15, 0.85), "right"), (90, (0.7, 0.8, 1), "left")],
)
def test_areas_are_across_the_curved_axis_and_add_up_to_the_volume(kind, bend, voxels, side):
    tube = Tube(kind, bend)
    frame = tube.frame(bend, voxels, side)[0]
    found = profile(frame, frame.inside)
    assert found.area_mm2[INNER] == pytest.approx(tube.areas(40)[INNER], rel=0.03)
    assert found.area_mm2 @ found.length_mm == pytest.approx(tube.volume, rel=0.01)


def test_a_voxel_is_shared_among_the_places_where_it_lies():
    tube = Tube("club", 60)
    frame, to_own = tube.frame(1)
    shares = stations(frame, frame.inside)
    points = apply_affine(to_own @ frame.affine, np.argwhere(frame.inside > 0))
    expected = 40 * (tube.coordinates(points.T)[0] / LENGTH + 0.5)
    assert shares.sum(axis=0) == pytest.approx(1)
    assert np.abs((np.arange(40) + 0.5) @ shares - expected).max() < 1


def test_a_stray_dab_counts_for_the_volume_but_does_not_move_the_places():
    frame = Tube("club", 45).frame(2)[0]
    spotted = frame.inside.copy()
    assert not spotted[:5, :5, :5].any()
    spotted[:3, :3, :3] = 1
    clean, found = profile(frame, frame.inside), profile(frame, spotted)
    assert found.length_mm == pytest.approx(clean.length_mm)
    assert (found.area_mm2 - clean.area_mm2) @ found.length_mm == pytest.approx(27 * 0.99, abs=0.01)


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_frame_holds_the_volume_that_is_reported(calibrated):
    found = make_side("right")
    valid = found.box.valid.copy()
    valid[:, :12] = False
    found = replace(found, parts=0.8 * found.parts, box=replace(found.box, valid=valid))
    inside = frame_of(found, calibrated).inside
    assert inside.sum() == pytest.approx(part_volumes(found, calibrated).sum(), rel=1e-4)


@pytest.mark.parametrize("voxels", [(0.4, 0.5, 0.6), (0.8, 0.9, 1.3)])
def test_a_drawing_on_another_grid_takes_the_place_of_the_probabilities(voxels):
    frame, to_own = Tube("ellipsoid", 0).frame(3)
    own = make_affine(np.diag(voxels), [-9.1, -26.2, -6.3])
    own = make_affine([[0.99, 0, 0.141], [0, 1, 0], [-0.141, 0, 0.99]]) @ own
    points = grid_points(tuple((np.array([26, 52, 14]) / voxels).astype(int)), own)
    drawn, automatic = Tube("cylinder", 60), Tube("ellipsoid", 0)
    affine = np.linalg.inv(to_own) @ own
    outline = with_correction(
        frame, drawn.holds(points), automatic.holds(points), affine, drawn.volume
    )
    areas = profile(*outline).area_mm2
    assert np.abs(areas / drawn.areas(40) - 1)[INNER].mean() < 0.03
