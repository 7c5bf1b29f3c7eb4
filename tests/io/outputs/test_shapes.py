"""The profile and surfaces of a stored result, as corrections come and go."""

import json
import shutil

import numpy as np
import pytest
from hand_edits import labels, repaint, save_like
from synthetic_results import AFFINE, RADII, bids_names, make_grid, make_side, world, write_scan

from hippoflow.errors import DataError
from hippoflow.io.outputs.apply import retire_derivatives
from hippoflow.io.outputs.frames import read_frames, write_frames
from hippoflow.io.store.bundles import write_bundle
from hippoflow.io.tables import read_table
from hippoflow.nodes.shape.frame import Frame, frame_of
from hippoflow.report.update import update_scan


@pytest.fixture
def grid(tmp_path):
    return make_grid(tmp_path)


@pytest.fixture
def names(tmp_path, grid):
    names = bids_names(tmp_path / "out", "01")
    write_scan(names, grid)
    return names


def column(names, side, name="area_mm2"):
    return np.array([float(row[name]) for row in read_table(names.profile) if row["side"] == side])


def total(names, side):
    return column(names, side) @ column(names, side, "length_mm")


def about(names):
    return json.loads(names.profile_sidecar.read_text())


def draw(names, change):
    values = labels(names.dseg)
    change(values, *np.moveaxis(world(values.shape, AFFINE), -1, 0))
    save_like(names.manual_dseg, values, names.dseg)
    return update_scan(names)


def notch(values, x, y, z):
    """Takes 3 mm by about half the section out of the left side, towards its head."""
    values[(x < 0) & (abs(y - 7) < 2) & (z > 0)] = 0


def test_a_result_has_a_profile_that_adds_up_to_its_volumes(names):
    rows, record = read_table(names.profile), update_scan(names)
    assert list(rows[0]) == ["side", "position", "length_mm", "area_mm2"]
    assert [(row["side"], int(row["position"])) for row in rows] == [
        (side, place) for side in ("left", "right") for place in range(1, 41)
    ]
    assert all("Description" in about(names)[name] for name in rows[0])
    for side, scale in (("left", 1), ("right", 1.05)):
        assert total(names, side) == pytest.approx(record.volumes[f"{side}_mm3"], rel=0.01)
        widest = np.pi * RADII[0] * RADII[2] * scale**2
        assert column(names, side).max() == pytest.approx(widest, rel=0.03)
    assert not any(path.exists() for path in names.surface_files)


def test_a_correction_shows_at_its_place_and_side_and_goes_with_it(names):
    stored = {path: path.read_bytes() for path in (names.profile, names.profile_sidecar)}
    left, right = column(names, "left"), column(names, "right")
    record = draw(names, notch)
    assert total(names, "left") == pytest.approx(record.volumes["left_mm3"], rel=0.001)
    kept = column(names, "left") / left
    assert 10 <= kept.argmin() + 1 <= 14
    assert kept.min() == pytest.approx(0.55, abs=0.08)
    assert kept[20:36] == pytest.approx(1, abs=0.03)
    assert np.array_equal(column(names, "right"), right)
    assert about(names)["Manual"]
    assert about(names)["Sides"] == {"left": "correction", "right": "automatic"}

    names.manual_dseg.unlink()
    update_scan(names)
    assert {path: path.read_bytes() for path in stored} == stored


def test_a_mere_copy_leaves_the_profile_alone(names):
    before = names.profile.stat().st_ino
    shutil.copy(names.dseg, names.manual_dseg)
    assert update_scan(names).edited
    assert names.profile.stat().st_ino == before


@pytest.mark.parametrize("scale", [1.0, 0.9])
def test_a_result_written_again_still_follows_the_correction(names, grid, scale):
    volume = draw(names, notch).volumes["left_mm3"]
    write_scan(names, grid, scale=scale)
    update_scan(names)
    assert total(names, "left") == pytest.approx(volume, rel=0.001)


def test_a_drawing_far_beyond_the_frame_is_measured_whole(names):
    def elsewhere(values, x, y, z):
        values[values == 17] = 0
        values[((x + 8.3) ** 2 + (z - 12.6) ** 2 < 25) & (abs(y) < 23)] = 17

    draw(names, elsewhere)
    section = np.count_nonzero(labels(names.manual_dseg)[:, 25] == 17)
    assert column(names, "left")[4:-4] == pytest.approx(section, rel=0.03)


def test_an_erased_side_has_no_rows_and_the_sidecar_says_why(names, grid):
    write_scan(names, grid, verdict="warn")
    repaint(names.dseg, names.manual_dseg, 53, 0, 10**6)
    update_scan(names)
    assert {row["side"] for row in read_table(names.profile)} == {"left"}
    assert "right hippocampus" in about(names)["Notes"][0]


@pytest.mark.parametrize("spoil", [lambda path: path.unlink(), lambda path: path.write_text("x")])
def test_without_frames_a_profile_that_is_out_of_date_is_retired(names, spoil, caplog):
    spoil(names.frames)
    assert draw(names, notch).is_redrawn
    assert not names.profile.exists()
    assert list(names.out_dir.glob("retired/**/*_profile.tsv.old"))
    assert names.frames.name in caplog.text


def test_a_deleted_profile_comes_back(names):
    before = names.profile.read_bytes()
    names.profile.unlink()
    update_scan(names)
    assert names.profile.read_bytes() == before


def test_frames_and_profile_are_retired_with_their_result(names):
    retire_derivatives(names)
    assert not any(path.exists() for path in (names.frames, *names.shape_files))


def test_frames_come_back_from_a_small_file(tmp_path):
    frame = frame_of(make_side("right"), calibrated=True)
    bent = frame.warp + 2 * np.sin(frame.warp[[1, 2, 0]] / 8)
    write_frames(
        path := tmp_path / "f.npz", {"right": Frame("right", frame.affine, bent, frame.inside)}
    )
    ((side, back),) = read_frames(path).items()
    assert (side, back.side) == ("right", "right")
    assert np.array_equal(back.affine, frame.affine)
    assert np.abs(back.warp - bent).max() < 0.1
    assert np.abs(back.inside - frame.inside).max() < 0.002
    assert path.stat().st_size < 30_000
    write_bundle(path, {"version": 2})
    with pytest.raises(DataError, match="another release"):
        read_frames(path)
