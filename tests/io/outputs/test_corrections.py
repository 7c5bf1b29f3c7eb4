"""Corrections by hand, on made-up results with 1 mm voxels."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from hand_edits import labels, repaint, save_like
from synthetic_results import (
    AFFINE,
    CENTRES,
    PROVENANCE,
    RADII,
    bids_names,
    make_grid,
    world,
    write_scan,
)
from synthetic_studies import add_longitudinal, add_source

from hippoflow.cli.main import main
from hippoflow.errors import DataError, OutputError
from hippoflow.io.images.scans import read_grid
from hippoflow.io.library.corrected import adopt_corrections, corrected_scans
from hippoflow.io.library.sources import read_source
from hippoflow.io.outputs.apply import settle, write_source
from hippoflow.io.outputs.checksums import scan_checksums
from hippoflow.io.outputs.corrections import corrected_labels
from hippoflow.io.outputs.names import sidecar_of
from hippoflow.io.outputs.one_dataset import claim_dataset
from hippoflow.io.outputs.reading import read_record
from hippoflow.io.outputs.reconcile import Fail
from hippoflow.io.outputs.sources import Source
from hippoflow.io.tables import read_table
from hippoflow.pipelines.group.level import run_group
from hippoflow.report.update import update_scan


@pytest.fixture
def names(tmp_path):
    return bids_names(tmp_path / "out", "01")


@pytest.fixture
def segment(tmp_path, names):
    """Writes a result, of a scan that is all `value`, and returns its row."""
    grid, scan = make_grid(tmp_path), tmp_path / "scan.nii"
    write_source(names, Source.of(scan))

    def write(value=0, version="1.2.3", affine=AFFINE, library="lab", **options):
        nib.Nifti1Image(np.full(grid.shape, value, np.uint8), affine).to_filename(scan)
        provenance = PROVENANCE | {"Version": version, "SourceChecksums": scan_checksums(scan)}
        provenance["Library"] = PROVENANCE["Library"] | {"Name": library, "Checksum": library}
        write_scan(names, read_grid(scan), provenance=provenance, **options)
        return update_scan(names).row

    return write


def fail(names):
    settle(names, Fail({"Node": "read", "Cause": "damaged", "Log": None}, scan_at_fault=True))


def changes(row, before):
    """The columns that differ, and for volumes by how much. The asymmetry must follow them."""
    if None not in (sides := (row["left_mm3"], row["right_mm3"])):
        asymmetry = 200 * (sides[0] - sides[1]) / sum(sides)
        assert row["asymmetry_percent"] == pytest.approx(asymmetry, abs=0.01)
    return {
        name: round(value - before[name], 2) if name.endswith("_mm3") else value
        for name, value in row.items()
        if value != before[name] and name != "asymmetry_percent"
    }


def test_unchanged_copy_changes_no_number(names, segment):
    before = segment()
    assert before["left_mm3"] != np.count_nonzero(labels(names.dseg) == 17)
    shutil.copy(names.dseg, names.manual_dseg)
    shutil.copy(names.parts_dseg, names.manual_parts)
    assert changes(update_scan(names).row, before) == {"edited": "yes"}


def test_volumes_parts_table_and_page_follow_a_correction_until_it_is_removed(names, segment):
    before, files = segment(), set(names.out_dir.rglob("*"))
    values = repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    x, y, z = max(np.argwhere(values == 53).tolist(), key=lambda index: index[1])
    values[x, y + 1 : y + 4, z] = 53
    save_like(names.manual_dseg, values, names.dseg)
    row = update_scan(names).row
    assert changes(row, before) == {
        "left_mm3": -100,
        "left_posterior_mm3": -100,
        "right_mm3": 3,
        "right_anterior_mm3": 3,
        "edited": "yes",
    }
    np.testing.assert_array_equal(labels(names.corrected_parts) > 0, values > 0)
    assert read_table(names.volumes)[0]["left_mm3"] == str(row["left_mm3"])
    page = names.report.read_text()
    assert f"{row['left_mm3']:,.0f}" in page and 'class="automatic"' in page

    names.manual_dseg.unlink()
    assert update_scan(names).row == before
    assert read_table(names.volumes)[0]["edited"] == "no"
    assert "by hand" not in names.report.read_text()
    assert set(names.out_dir.rglob("*")) == files | {names.report}


@pytest.mark.parametrize("parts", [1, 2])
def test_edit_in_place_is_adopted_and_the_automatic_labels_come_back(names, segment, parts, caplog):
    before, automatic = segment(parts=parts), names.dseg.read_bytes()
    repaint(names.dseg, names.dseg, 53, 0, 40)
    edit = names.dseg.read_bytes()
    assert changes(update_scan(names).row, before)["right_mm3"] == -40
    assert (names.manual_dseg.read_bytes(), names.dseg.read_bytes()) == (edit, automatic)
    assert "edited in place" in caplog.text


def test_saving_in_place_without_a_change_is_no_correction(names, segment):
    before = segment()
    for path in (names.dseg, names.parts_dseg):
        save_like(path, labels(path), path)
    assert update_scan(names).row == before
    assert not list(names.folder.glob("*manual*"))
    shutil.copy(names.dseg, names.manual_dseg)
    assert changes(update_scan(names).row, before) == {"edited": "yes"}


def test_edit_made_while_the_scan_is_segmented_again_is_not_lost(names, segment):
    before = segment()
    edit = repaint(names.dseg, names.dseg, 17, 0, 40)
    assert changes(segment(scale=0.9), before)["left_mm3"] == -40
    np.testing.assert_array_equal(labels(names.manual_dseg), edit)


def test_second_edit_in_place_never_overwrites_the_correction(names, segment):
    before = segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 10)
    first, second = names.manual_dseg.read_bytes(), repaint(names.dseg, names.dseg, 17, 0, 20)
    for _ in range(2):
        record = update_scan(names)
        (unused,) = names.folder.glob("*unused*")
        assert f"{unused.name} is not used" in record.warnings[0]
    assert changes(record.row, before)["left_mm3"] == -10
    assert names.manual_dseg.read_bytes() == first
    np.testing.assert_array_equal(labels(unused), second)


@pytest.mark.parametrize("in_place", [False, True])
def test_border_between_parts_can_be_moved(names, segment, in_place):
    before = segment()
    repaint(names.parts_dseg, names.parts_dseg if in_place else names.manual_parts, 101, 102, 25)
    expected = {"left_anterior_mm3": -25, "left_posterior_mm3": 25, "edited": "yes"}
    assert changes(update_scan(names).row, before) == expected
    assert changes(segment(), before) == expected


def test_drawn_side_keeps_its_volume_and_the_other_follows_each_new_result(names, segment):
    segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    corrected, drawn = update_scan(names).row, names.manual_dseg.read_bytes()
    for options in ({"scale": 0.9}, {"version": "2.0", "scale": 1.1}, {"parts": 1}, {"scale": 0.8}):
        row = segment(**options)
        automatic = read_record(names).result.volumes
        assert (row["left_mm3"], row["edited"], row["qc"]) == (corrected["left_mm3"], "yes", "pass")
        assert {name: row[name] for name in row if name.startswith("right") and row[name]} == {
            name: automatic[name] for name in automatic if name.startswith("right")
        }
    parts = row["left_anterior_mm3"] + row["left_posterior_mm3"]
    assert parts == pytest.approx(row["left_mm3"], abs=0.02)
    assert names.manual_dseg.read_bytes() == drawn

    repaint(names.manual_dseg, names.manual_dseg, 17, 0, 7)
    assert changes(update_scan(names).row, row)["left_mm3"] == -7
    repaint(names.manual_dseg, names.manual_dseg, 53, 0, 9)  # the first result's right outline
    assert update_scan(names).row["right_mm3"] == pytest.approx(corrected["right_mm3"] - 9)
    shutil.copy(names.dseg, names.manual_dseg)
    record = update_scan(names)
    assert record.volumes == record.result.volumes


def test_tables_say_from_which_library_a_side_was_drawn_and_the_group_warns(names, segment, group):
    segment()
    repaint(names.dseg, names.manual_dseg, 53, 0, 100)
    assert group() == ""
    row = segment(scale=0.9, library="other")
    assert "left_started_from" not in row
    assert row["right_started_from"] == "library lab (lab), workflow default, hippoflow 1.2.3"
    assert "sub-01 started from another library" in group()
    for table in (names.volumes, names.out_dir / "group_volumes.tsv"):
        assert read_table(table)[0]["right_started_from"] == row["right_started_from"]
    assert "library lab (lab)" in names.report.read_text()


@pytest.mark.parametrize(("beta", "expected"), [(None, ""), (2, "with other parameters")])
def test_a_parameter_counts_as_another_origin_only_if_it_is_set(names, segment, beta, expected):
    segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    update_scan(names)
    sidecar = json.loads(names.sidecar.read_text())
    sidecar["Parameters"]["fusion"]["beta"] = beta
    names.sidecar.write_text(json.dumps(sidecar))
    assert update_scan(names).row.get("left_started_from", "").rpartition(", ")[2] == expected


def test_order_of_a_sidecars_keys_changes_no_number(names, segment):
    before = segment()
    names.sidecar.write_text(json.dumps(json.loads(names.sidecar.read_text()), sort_keys=True))
    shutil.copy(names.dseg, names.manual_dseg)
    assert list(update_scan(names).row.items()) == list((before | {"edited": "yes"}).items())
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    expected = {"left_mm3": -100, "left_posterior_mm3": -100, "edited": "yes"}
    assert changes(update_scan(names).row, before) == expected


def speck(values):
    values[5:7, 3, 2] = 17
    return values


def another_persons(values):
    """As large and at the same place, but of another shape."""
    points = world(values.shape, AFFINE)
    values[:] = 0
    for side, label in (("left", 17), ("right", 53)):
        offsets = (points - CENTRES[side]) @ nib.eulerangles.euler2mat(x=0.5)
        values[np.linalg.norm(offsets / RADII, axis=-1) < 1] = label
    return values


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda values: np.roll(values, 7, axis=0), "far from the automatic outline on the left"),
        (lambda values: np.roll(values, 7, axis=1), "far from the automatic outline on the right"),
        (speck, "outlying voxels on the left (2)"),
        (another_persons, "check that it is this scan's"),
    ],
)
def test_doubtful_correction_warns_with_the_cause(names, segment, group, change, cause):
    segment()
    save_like(names.manual_dseg, change(labels(names.dseg)), names.dseg)
    assert cause in group()
    (row,) = read_table(names.volumes)
    assert (row["qc"], row["edited"]) == ("warn", "yes") and cause in row["qc_reasons"]


def test_side_may_be_erased_only_from_a_result_that_was_doubted(names, segment):
    before = segment(verdict="warn", reasons=["white matter is missing on the right"])
    repaint(names.dseg, names.manual_dseg, 53, 0, 10**6)
    row = update_scan(names).row
    assert (row["left_mm3"], row["right_mm3"], row["qc"]) == (before["left_mm3"], 0, "warn")
    assert "the correction has no right hippocampus" in row["qc_reasons"]


@pytest.mark.parametrize(("left", "right"), [(1, 2), (2, 1), (1, 1)])
def test_correction_painted_with_one_and_two_counts_by_its_position(names, segment, left, right):
    before = segment()
    values = repaint(names.dseg, names.manual_dseg, 17, 0, 30)
    save_like(names.manual_dseg, left * (values == 17) + right * (values == 53), names.dseg)
    expected = {"left_mm3": -30, "left_posterior_mm3": -30, "edited": "yes"}
    assert changes(update_scan(names).row, before) == expected
    np.testing.assert_array_equal(labels(corrected_labels(names)), values)


@pytest.mark.parametrize("extension", [".nii.gz", ".nrrd"])
@pytest.mark.parametrize("scale", [1.0, 1.04])
def test_correction_that_itk_saved_counts_where_qform_and_sform_differ(
    names, tmp_path, extension, scale
):
    turn = nib.eulerangles.euler2mat(0.1, 0.05, -0.15)
    sform = nib.affines.from_matvec(turn * [0.9, 1.3, 1.1], [-38, -33, -18])
    scan = nib.Nifti1Image(np.ones((88, 52, 40), np.uint8), None)
    scan.set_qform(nib.affines.from_matvec(np.diag([0.9, 1.3, 1.1]), [-36, -30, -22]), 1)
    scan.set_sform(sform @ np.diag([scale, 1, 1, 1]), 2)
    scan.to_filename(tmp_path / "scan.nii")
    write_scan(names, read_grid(tmp_path / "scan.nii"))
    before, image = read_record(names).row, sitk.ReadImage(names.dseg)
    for z, y, x in np.argwhere(sitk.GetArrayFromImage(image) == 53)[:40].tolist():
        image[x, y, z] = 0
    sitk.WriteImage(image, str(names.manual_dseg).replace(".nii.gz", extension))
    found = changes(update_scan(names).row, before)
    assert found["right_mm3"] == pytest.approx(-40 * 0.9 * 1.3 * 1.1 * scale, abs=0.02)
    assert "left_mm3" not in found and "qc" not in found


def test_two_formats_of_one_correction_must_agree(names, segment):
    before, other = segment(), names.manual_dseg.with_suffix("")
    shutil.copy(names.dseg, names.manual_dseg)
    repaint(names.dseg, other, 17, 0, 30)
    record = update_scan(names)
    (warning,) = record.warnings
    assert record.row == before
    assert f"{names.manual_dseg.name} and {other.name} are in conflict" in warning
    names.manual_dseg.unlink()
    assert changes(update_scan(names).row, before)["left_mm3"] == -30


def test_each_corrected_image_has_a_sidecar_that_overrides_the_automatic_one(names, segment):
    before = segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 30)
    sidecar_of(names.manual_dseg).write_text('{"Rater": "AB", "Description": "mine"}')
    update_scan(names)
    for image in (names.manual_dseg, names.corrected_parts):
        known = json.loads(names.sidecar.read_text()) | json.loads(sidecar_of(image).read_text())
        assert known["Manual"] is True and "utomatic" not in known["Description"]
        assert known["Volumes"]["left_mm3"] == pytest.approx(before["left_mm3"] - 30)
        assert not (known["PartVoxels"] or known["ImageChecksums"])
        assert known["QualityControl"]["PredictedDice"] is None
    assert json.loads(sidecar_of(names.manual_dseg).read_text())["Rater"] == "AB"
    assert "mine" in next((names.out_dir / "retired").rglob("*.json.old")).read_text()


def test_correction_of_another_scan_waits_until_it_is_redrawn(names, segment):
    before = segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    assert segment(value=1) == before
    assert "another version of this scan" in update_scan(names).warnings[0]
    assert "not applied" in names.report.read_text()
    assert segment(value=0)["edited"] == "yes"
    segment(value=1)
    repaint(names.dseg, names.manual_dseg, 17, 0, 5)
    assert changes(update_scan(names).row, before)["left_mm3"] == -5


def test_correction_outlives_a_failure_and_still_knows_its_scan(names, segment):
    segment()
    repaint(names.dseg, names.dseg, 17, 0, 100)
    fail(names)
    assert names.manual_dseg.exists() and not names.dseg.exists()
    assert segment(value=1)["edited"] == "no"


def test_editing_a_failed_result_lets_it_count_but_copying_does_not(names, segment):
    segment(verdict="fail", reasons=["Poor match"])
    shutil.copy(names.dseg, names.manual_dseg)
    assert update_scan(names).row["qc"] == "fail"
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    row = update_scan(names).row
    assert row["qc"] == "warn" and "Poor match" in row["qc_reasons"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (
            lambda n: repaint(n.dseg, n.manual_dseg, 17, 1, 9),
            "label value 1. Paint only with 17, 53",
        ),
        (lambda n: save_like(n.manual_dseg, labels(n.dseg)[5:], n.dseg), "not on its scan's grid"),
        (lambda n: n.manual_dseg.write_bytes(n.dseg.read_bytes()[:200]), "desc-manual"),
        (lambda n: shutil.copy(n.probseg("left"), n.manual_dseg), "fractions"),
        (lambda n: save_like(n.manual_dseg, 0 * labels(n.dseg), n.dseg), "is empty"),
        (lambda n: repaint(n.dseg, n.manual_dseg, 53, 0, 10**6), "has no right hippocampus"),
        (lambda n: save_like(n.manual_dseg, labels(n.dseg)[::-1], n.dseg), "sides swapped"),
        (
            lambda n: save_like(n.manual_dseg, labels(n.parts_dseg) % 100, n.dseg),
            "label value 1, 2",
        ),
    ],
)
def test_unusable_correction_is_named_and_kept(names, segment, spoil, cause):
    before = segment()
    spoil(names)
    content = names.manual_dseg.read_bytes()
    record = update_scan(names)
    assert record.row == before and cause in record.warnings[0]
    assert segment() == before and names.manual_dseg.read_bytes() == content


def test_wrong_sides_label_is_warned_of(names, segment):
    segment()
    repaint(names.dseg, names.manual_dseg, 53, 17, 12)
    assert update_scan(names).row["qc_reasons"].startswith("12 voxels")


@pytest.mark.parametrize("extension", [".nii", ".mgz"])
def test_correction_may_be_in_another_format_and_voxel_order(names, segment, extension):
    before = segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 30)
    turned = nib.load(names.manual_dseg).as_reoriented([[2, -1], [0, -1], [1, 1]])
    nib.save(turned, str(names.manual_dseg).replace(".nii.gz", extension))
    names.manual_dseg.unlink()
    assert changes(update_scan(names).row, before)["left_mm3"] == -30


def test_dropped_correction_keeps_its_volumes(names, segment):
    segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 30)
    row = update_scan(names).row
    names.manual_dseg.unlink()
    names.manual_dseg.symlink_to("annex/absent")
    assert update_scan(names).row == row


def test_other_changed_images_are_retired_and_never_replace_each_other(names, segment, caplog):
    segment()
    for content in (b"first", b"second"):
        names.probseg("left").write_bytes(content)
        segment()
    kept = sorted((names.out_dir / "retired").rglob("*HippL*"))
    assert [path.read_bytes() for path in kept] == [b"first", b"second"]
    assert all(str(path) in caplog.text for path in kept)


def test_library_source_is_the_corrected_results_whose_scan_is_unchanged(names, segment, tmp_path):
    segment()
    write_scan(bids_names(names.out_dir, "02"), make_grid(tmp_path))
    repaint(names.dseg, names.dseg, 17, 0, 30)
    adopt_corrections(names.out_dir)
    source = read_source(names.out_dir, left=[17], scratch=tmp_path)
    assert [(one.image, one.labels) for one in source.atlases] == [
        (tmp_path / "scan.nii", names.manual_dseg)
    ]
    source = read_source(names.out_dir, left=[101, 102], scratch=tmp_path)
    assert source.atlases[0].labels == names.corrected_parts
    assert source.part_names == ("anterior", "posterior")
    save_like(tmp_path / "scan.nii", labels(names.dseg), names.dseg)
    adopt_corrections(names.out_dir)
    with pytest.raises(DataError, match="no atlas"):
        read_source(names.out_dir, left=[17], scratch=tmp_path)


def test_change_that_another_command_saw_first_still_reaches_the_table(names, segment):
    segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 30)
    update_scan(names)
    names.manual_dseg.unlink()
    adopt_corrections(names.out_dir)
    assert corrected_scans(names.out_dir) is None
    update_scan(names)
    assert read_table(names.volumes)[0]["edited"] == "no"


def test_correction_does_not_follow_a_header_that_swaps_left_and_right(names, segment):
    segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    assert update_scan(names).edited
    mirrored = AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [79, 0, 0])
    assert segment(affine=mirrored)["edited"] == "no"
    assert "another version of this scan" in update_scan(names).warnings[0]


def test_scan_is_the_same_in_another_format(tmp_path):
    values = np.random.default_rng(0).integers(0, 99, (9, 10, 11), np.int16)
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.1, 0.2) * 1.2, [-90.125, 3, 0])
    nib.Nifti1Image(values, affine).to_filename(tmp_path / "a.nii")
    nib.MGHImage(values.astype("f4"), affine).to_filename(tmp_path / "a.mgz")
    one, other = (scan_checksums(tmp_path / name) for name in ("a.nii", "a.mgz"))
    assert one["Voxels"] == other["Voxels"] and one["File"] != other["File"]


def test_edit_of_the_parts_that_follow_a_correction_is_adopted(names, segment):
    before = segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    update_scan(names)
    edit = repaint(names.corrected_parts, names.corrected_parts, 201, 202, 30)
    assert changes(update_scan(names).row, before)["right_posterior_mm3"] == 30
    np.testing.assert_array_equal(labels(names.manual_parts), edit)
    assert update_scan(names).warnings == ()


def test_replacing_a_refused_datasets_result_does_not_pass_on_its_correction(
    names, segment, tmp_path
):
    segment()
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    other = add_source(tmp_path / "second", "01")
    nib.Nifti1Image(np.ones((9, 9, 9), np.uint8), AFFINE).to_filename(other)
    with pytest.raises(OutputError, match=f"delete {names.sidecar}"):
        claim_dataset(tmp_path / "second", [(other, names)])
    names.sidecar.unlink()
    assert segment(value=1)["edited"] == "no"
    assert names.manual_dseg.exists() and list(names.out_dir.glob("retired/*/*/*volumes.tsv.old"))


@pytest.fixture
def group(tmp_path, names):
    """Runs the group level, and returns its warnings."""
    add_source(tmp_path / "bids", "01").unlink()
    scan = tmp_path / "bids/sub-01/anat/sub-01_T1w.nii"
    scan.symlink_to(tmp_path / "scan.nii")
    return lambda: " ".join(run_group(tmp_path / "bids", names.out_dir))


@pytest.mark.parametrize(
    "name",
    [
        "sub-01_desc-manual_dseg.nii.gz",
        "sub-01_T1w_seg-hippocampus_desc-manual_dseg.nii.gz",
        "sub-01_seg-hippocampus_desc-Manual_dseg.nii.gz",
        "sub-01_seg-hippocampus_dseg_copy.nii.gz",
        "sub-01_seg-hippocampus_dseg.nii",
    ],
)
def test_correction_under_another_name_is_named(names, segment, group, name):
    segment(save_maps=True)
    shutil.copy(names.dseg, names.manual_dseg)
    assert group() == ""
    repaint(names.dseg, names.folder / name, 17, 0, 100)
    assert f"not used: {name}." in group()


def test_correction_of_a_scan_with_no_result_is_named(names, segment, group):
    segment()
    shutil.copy(names.dseg, names.manual_dseg)
    fail(names)
    warnings = group()
    assert f"no automatic result: {names.manual_dseg.name}" in warnings
    assert "These images" not in warnings


def test_group_names_an_edit_in_place_that_it_cannot_use(names, segment, group):
    segment()
    nib.Nifti1Image(labels(names.dseg)[5:], AFFINE).to_filename(names.dseg)
    assert "is not on its scan's grid" in group()


def test_group_says_that_a_correction_is_newer_than_the_longitudinal_volumes(names, segment, group):
    segment()
    add_longitudinal({names: (3000, 3000)})
    shutil.copy(names.dseg, names.manual_dseg)
    assert group() == ""
    repaint(names.dseg, names.manual_dseg, 17, 0, 100)
    assert "do not follow the latest corrections by hand of sub-01. Run" in group()


def test_drawn_parts_keep_their_volumes_in_a_new_release(names, segment):
    segment()
    repaint(names.parts_dseg, names.manual_parts, 201, 202, 30)
    corrected, row = update_scan(names).row, segment(version="2.0", scale=0.9)
    drawn = ("right_mm3", "right_anterior_mm3", "right_posterior_mm3")
    assert [row[name] for name in drawn] == [corrected[name] for name in drawn]
    assert row["left_mm3"] == read_record(names).result.volumes["left_mm3"] != corrected["left_mm3"]


def test_evaluate_scores_the_automatic_labels_and_takes_corrections_for_tracings(
    names, segment, capsys
):
    segment()
    voxels = np.count_nonzero(labels(names.dseg) == 17)
    repaint(names.dseg, names.dseg, 17, 0, 100)
    truth = shutil.copy(names.dseg, names.out_dir.with_name("sub-01_labels.nii.gz"))
    for tracings in (truth, names.out_dir):
        assert main(["evaluate", str(names.out_dir), str(tracings)]) == 0
        left, right = read_table(names.out_dir / "evaluation/scores.tsv")
        assert float(left["dice"]) == pytest.approx(1 - 100 / (2 * voxels - 100), abs=1e-4)
        assert float(right["dice"]) == 1
        assert "not their corrections by hand: sub-01." in capsys.readouterr().err
