"""Corrections and upgrades of results that release 0.1.0 stored."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from end_to_end import hippoflow, table
from hand_edits import labels, repaint, save_like
from synthetic_results import bids_names

from hippoflow.compat.results import read_sidecar
from hippoflow.io.library.corrected import adopt_corrections
from hippoflow.io.library.sources import read_source
from hippoflow.io.outputs.checksums import is_scan_of
from hippoflow.io.outputs.reading import read_result
from hippoflow.report.update import update_scan

LEFT_MM3 = 3745.73


@pytest.fixture
def out(released, tmp_path):
    out = shutil.copytree(released / "derivatives", tmp_path / "out", copy_function=shutil.copyfile)
    for folder in (out, *out.rglob("*/")):
        folder.chmod(0o755)
    return out


@pytest.fixture
def bids(real_data):
    return real_data / "ds000011"


def erase(names, count):
    """Edit in place, and return the left volume that should follow."""
    repaint(names.dseg, names.dseg, 17, 0, count)
    return pytest.approx(
        LEFT_MM3 - count * np.prod(nib.load(names.dseg).header.get_zooms()), abs=0.02
    )


@pytest.mark.parametrize("logs", [True, False])
def test_group_alone_adopts_an_edit_in_place(out, bids, released, logs):
    names = bids_names(out, "01")
    automatic, expected = labels(names.dseg), erase(names, 200)
    if not logs:
        shutil.rmtree(out / "logs")
    hippoflow(bids, out, "group").succeeded()
    first, second = table(out / "group_volumes.tsv")
    assert (float(first["left_mm3"]), first["edited"], second["edited"]) == (expected, "yes", "no")
    assert float(first["left_anterior_mm3"]) + float(first["left_posterior_mm3"]) == expected
    assert first["right_mm3"] == table(released / "derivatives/group_volumes.tsv")[0]["right_mm3"]
    np.testing.assert_array_equal(labels(names.dseg), automatic)
    page = names.report.read_text()
    assert 'class="automatic"' in page and "not at hand" not in page


def test_edit_of_the_parts_in_place_is_adopted(out):
    names = bids_names(out, "01")
    repaint(names.parts_dseg, names.parts_dseg, 101, 102, 200)
    row = update_scan(names).row
    assert row["left_mm3"] == LEFT_MM3 and row["left_anterior_mm3"] < 2093.13 - 300
    assert names.manual_parts.exists()


def test_scan_is_known_by_the_logs(out, bids, tmp_path):
    names, scan = bids_names(out, "01"), bids / "sub-01/anat/sub-01_T1w.nii.gz"
    save_like(tmp_path / scan.name, labels(scan)[::-1], scan)
    assert is_scan_of(names, read_result(names), scan) is True
    assert is_scan_of(names, read_result(names), tmp_path / scan.name) is False


def test_group_alone_does_not_apply_the_correction_of_a_changed_scan(out, bids, tmp_path):
    scan, changed = (root / "sub-01/anat/sub-01_T1w.nii.gz" for root in (bids, tmp_path / "bids"))
    changed.parent.mkdir(parents=True)
    save_like(changed, labels(scan)[::-1], scan)
    erase(bids_names(out, "01"), 200)
    assert "The scan has changed" in hippoflow(tmp_path / "bids", out, "group").succeeded().err
    (row,) = table(out / "group_volumes.tsv")
    assert (float(row["left_mm3"]), row["edited"]) == (LEFT_MM3, "no")


def test_library_is_built_from_the_corrected_results_of_a_dataset(out, bids, tmp_path):
    root = shutil.copytree(bids / "sub-01", tmp_path / "bids/sub-01").parent
    out = Path(shutil.move(out, root / "derivatives/hippoflow"))
    erase(names := bids_names(out, "01"), 200)
    adopt_corrections(root)
    for source in (root, out):
        (atlas,) = read_source(source, scratch=tmp_path).atlases
        assert (atlas.image.name, atlas.labels) == ("sub-01_T1w.nii.gz", names.manual_dseg)
        parts = read_source(source, left=[101, 102], right=[201, 202], scratch=tmp_path)
        assert parts.part_names == ("anterior", "posterior")


def test_upgrade_says_so_keeps_the_old_volumes_and_carries_the_edit(out, bids, released):
    names = bids_names(out, "01")
    expected = erase(names, 200)
    ended = hippoflow(bids, out, "participant", "--participant-label", "01", "--nprocs", 1)
    assert ended.succeeded().err.index("docs/upgrading.md") < ended.err.index("sub-01 done")
    assert "cannot serve" not in ended.err
    (row,) = table(names.volumes)
    assert (float(row["left_mm3"]), row["edited"]) == (expected, "yes")
    assert read_sidecar(names)["Version"] != "0.1.0"
    old = names.sidecar.relative_to(out)
    assert (out / f"retired/{old}.old").read_bytes() == (
        released / "derivatives" / old
    ).read_bytes()
    assert read_sidecar(bids_names(out, "02"))["Version"] == "0.1.0"
