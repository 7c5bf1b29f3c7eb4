"""The GIFTI files of a stored result, and the report's plot of its profile."""

import re

import meshes
import nibabel as nib
import numpy as np
import pytest
from hand_edits import repaint
from synthetic_results import CENTRES, RADII, bids_names, make_grid, write_scan

from hippoflow.io.tables import read_table
from hippoflow.report.participant import write_participant_report
from hippoflow.report.update import update_scan


@pytest.fixture
def names(tmp_path):
    names = bids_names(tmp_path / "out", "01")
    write_scan(names, make_grid(tmp_path), surfaces=True)
    return names


def enclosed(names, side):
    return meshes.volume(*nib.load(names.surface(side)).agg_data(("pointset", "triangle")))


def contents(names):
    return [path.read_bytes() for path in names.surface_files]


@pytest.mark.parametrize(("side", "scale"), [("left", 1), ("right", 1.05)])
def test_a_surface_is_in_world_mm_and_says_so_to_viewers(names, side, scale):
    points, triangles = nib.load(names.surface(side)).darrays
    assert np.linalg.norm((points.data - CENTRES[side]) / RADII, axis=1).mean() == pytest.approx(
        scale, abs=0.02
    )
    assert (points.intent, points.data.dtype, triangles.intent, triangles.data.dtype) == (
        1008,
        "f4",
        1009,
        "i4",
    )
    assert (points.coordsys.dataspace, points.coordsys.xformspace) == (1, 1)
    assert np.array_equal(points.coordsys.xform, np.eye(4))
    assert points.meta["AnatomicalStructurePrimary"] == f"Hippocampus{side.title()}"
    assert enclosed(names, side) == pytest.approx(
        update_scan(names).volumes[f"{side}_mm3"], rel=0.01
    )
    (sizes,) = nib.load(names.surface_size(side)).darrays
    assert (sizes.intent, sizes.data.shape) == (2005, points.data.shape[:1])
    assert sizes.data.max() == pytest.approx(RADII[0] * scale, abs=0.3)


def test_surfaces_follow_a_correction_and_go_back_with_it(names):
    before = contents(names)
    repaint(names.dseg, names.manual_dseg, 53, 0, 400)
    volume = update_scan(names).volumes["right_mm3"]
    assert enclosed(names, "right") == pytest.approx(volume, rel=0.01)
    assert contents(names)[:2] == before[:2]
    names.manual_dseg.unlink()
    update_scan(names)
    assert contents(names) == before


def test_surfaces_that_are_added_later_show_the_correction(names, tmp_path):
    write_scan(names, make_grid(tmp_path))
    repaint(names.dseg, names.manual_dseg, 17, 0, 400)
    volume = update_scan(names).volumes["left_mm3"]
    assert not any(path.exists() for path in names.surface_files)
    update_scan(names, surfaces=True)
    assert enclosed(names, "left") == pytest.approx(volume, rel=0.01)


def test_an_erased_side_loses_its_surface_until_the_correction_goes(names, tmp_path):
    write_scan(names, make_grid(tmp_path), surfaces=True, verdict="warn")
    repaint(names.dseg, names.manual_dseg, 17, 0, 10**6)
    update_scan(names)
    assert [path.exists() for path in names.surface_files] == [False, False, True, True]
    names.manual_dseg.unlink()
    update_scan(names)
    assert all(path.exists() for path in names.surface_files)


def test_a_result_without_frames_says_why_it_gets_no_surfaces(names, caplog):
    for path in (names.frames, *names.shape_files):
        path.unlink()
    assert update_scan(names, surfaces=True).result
    assert "sub-01 gets no surfaces" in caplog.text
    assert "From head to tail" not in write_participant_report(names.out_dir, "01").read_text()


def test_the_report_plots_each_side_of_the_outline_that_counts(names):
    write_participant_report(names.out_dir, "01")
    repaint(names.dseg, names.manual_dseg, 17, 0, 400)
    update_scan(names)
    page = names.report.read_text()
    lines = dict(re.findall(r'<polyline class="(\w+)"[^>]* points="([^"]*)"', page))
    drawn = np.array(
        [point.split(",") for side in ("left", "right") for point in lines[side].split()], float
    )
    table = np.array(
        [(row["position"], row["area_mm2"]) for row in read_table(names.profile)], float
    )
    assert np.corrcoef(drawn[:, 0], table[:, 0])[0, 1] > 0.9999
    assert np.corrcoef(drawn[:, 1], table[:, 1])[0, 1] < -0.9999
    assert "The curves follow the correction" in page
