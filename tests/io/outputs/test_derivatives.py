import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import bids_validator_deno
import deno
import nibabel as nib
import numpy as np
import pytest
from hand_edits import repaint
from synthetic_results import AFFINE, bids_names, make_grid, write_scan

from hippoflow.errors import OutputError
from hippoflow.io.bids.contrasts import result_prefix
from hippoflow.io.outputs import derivatives
from hippoflow.io.outputs.apply import retire_derivatives
from hippoflow.io.outputs.dataset import write_dataset_description
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.tables import read_table
from hippoflow.nodes.core.types import Cranium, Image
from hippoflow.report.update import update_scan


@pytest.fixture
def grid(tmp_path):
    return make_grid(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_files_have_the_promised_names_and_agree_with_each_other(out, grid):
    write_scan(bids_names(out, "01", "a", "_run-1"), grid, verdict="warn", reasons=["=Dark", "B"])
    stem = f"{out}/sub-01/ses-a/anat/sub-01_ses-a_run-1_seg-hippocampus"
    dseg = nib.load(f"{stem}_dseg.nii.gz")
    np.testing.assert_array_equal(dseg.affine, AFFINE)
    labels, parts = dseg.get_fdata(), nib.load(f"{stem}Parts_dseg.nii.gz").get_fdata()
    (row,) = read_table(f"{stem}_volumes.tsv")
    for side, short, label in [("left", "HippL", 17), ("right", "HippR", 53)]:
        probability = nib.load(f"{stem}_label-{short}_probseg.nii.gz").get_fdata()
        assert probability.min() == 0 and probability.max() == 1
        np.testing.assert_array_equal(probability > 0.45, labels == label)
        assert float(row[f"{side}_mm3"]) == pytest.approx(probability.sum(), rel=1e-3)
    assert np.nonzero(labels == 17)[0].max() < 40 < np.nonzero(labels == 53)[0].min()
    for image, table in [(labels, "_dseg.tsv"), (parts, "Parts_dseg.tsv")]:
        assert {int(r["index"]) for r in read_table(stem + table)} == set(image[image > 0])
    assert (row["qc"], row["qc_reasons"], row["predicted_dice"]) == ("warn", "=Dark; B", "0.89")
    sidecar = read_record(find_results(out)[0]).sidecar
    assert sidecar["Library"]["Checksum"] == "abc123"
    assert sidecar["QualityControl"]["Measures"] == {"contrast": 1.5}


def test_cropped_input_has_one_side_and_no_intracranial_volume(out, grid):
    names = ScanNames(out, "", "crop [1]")
    write_scan(names, grid, sides=["right"])
    (row,) = read_table(out / "crop [1]_seg-hippocampus_volumes.tsv")
    assert row["left_mm3"] == row["icv_mm3"] == "n/a" != row["right_mm3"]
    assert find_results(out) == [names]


def test_rerun_removes_its_stale_files_and_no_others(out, grid, tmp_path):
    names = bids_names(out, "01")
    write_scan(names, grid, save_maps=True)
    assert names.probseg("left", "gdbWeak").exists()
    write_scan(names, grid, parts=1)
    others = [bids_names(folder, "01", extra="_run-2") for folder in (out, tmp_path / "fresh")]
    for other in others:
        write_scan(other, grid, save_maps=True)
        (other.folder / "sub-01_seg-hippocampus_desc-edited_dseg.nii.gz").write_text("mine")
    write_scan(bids_names(tmp_path / "fresh", "01"), grid, parts=1)
    expected = contents(tmp_path / "fresh")
    write_scan(names, grid, parts=1)
    assert contents(out) == expected
    assert not names.parts_dseg.exists()


def test_full_disk_leaves_the_earlier_results_whole(out, grid, monkeypatch):
    names = bids_names(out, "01")
    write_scan(names, grid)
    before = contents(out)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(derivatives, "map_to_scan_grid", full)
    with pytest.raises(OutputError, match="No space"):
        write_scan(names, grid, scale=0.8, save_maps=True)
    assert contents(out) == before


def test_retired_results_are_kept_but_not_found(out, grid):
    names = bids_names(out, "01")
    write_scan(names, grid)
    before = contents(out)
    retire_derivatives(names)
    assert retire_derivatives(names) == []
    assert contents(out / "retired") == {f"{name}.old": data for name, data in before.items()}
    assert find_results(out) == list(out.rglob("*.nii.gz")) == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "not valid JSON"),
        ('{"FormatVersion": 2}', "version 2"),
        ('{"FormatVersion": 1}', "lacks"),
    ],
)
def test_damaged_or_newer_sidecar_reads_as_a_failure(out, grid, text, cause):
    names = bids_names(out, "01")
    write_scan(names, grid)
    names.sidecar.write_text(text)
    row = read_record(names).row
    assert row["qc"] == "fail" and cause in row["qc_reasons"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("dataset_description.json", '{"Name": "raw", "BIDSVersion": "1.8.0"}'),
        (
            "dataset_description.json",
            '{"DatasetType": "derivative", "GeneratedBy": [{"Name": "x"}]}',
        ),
        ("dataset_description.json", "{"),
        ("sub-01/anat/sub-01_T1w.nii.gz", ""),
    ],
)
def test_someone_elses_dataset_is_left_alone(out, name, text):
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text(text)
    with pytest.raises(OutputError, match="folder of its own"):
        write_dataset_description(out)
    assert list(contents(out).values()) == [text.encode()]


def test_concurrent_claims_keep_what_the_user_added(out):
    path = write_dataset_description(out)
    path.write_text(json.dumps({"Authors": ["Ann"], "GeneratedBy": [{"Name": "hippoflow"}]}))
    (out / ".bidsignore").write_bytes(b"notes\xe9/\r\n*.html")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write_dataset_description, [out] * 16))
    assert json.loads(path.read_text())["Authors"] == ["Ann"]
    lines = (out / ".bidsignore").read_bytes().splitlines()
    assert lines[0] == b"notes\xe9/" and b"/logs" in lines and len(set(lines)) == len(lines)


def validator_errors(folder):
    bundle = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    # Unlike the package's own command, this one has no permission to use the network.
    command = [deno.find_deno_bin(), "--allow-read", "--allow-env", "--allow-write", bundle]
    done = subprocess.run(
        [*command, folder, "--format", "json"],
        capture_output=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(folder.parent / "deno")},
    )
    issues = json.loads(done.stdout)["issues"]["issues"]
    return {(i["code"], i.get("location")) for i in issues if i["severity"] == "error"}


def test_bids_validator_faults_nothing_but_a_planted_file(out, grid):
    write_dataset_description(out)
    write_scan(bids_names(out, "01"), grid, save_maps=True, surfaces=True)
    skull = Cranium("skull", None, Image(np.pad(-np.ones((4, 4, 4)), 1), AFFINE))
    write_scan(bids_names(out, "01", extra="_acq-fast_run-1"), grid, cranium=skull)
    for entities, suffix in (("", "T2w"), ("_run-1_part-mag_chunk-2", "FLAIR")):
        write_scan(
            bids_names(out, "01", extra=result_prefix(entities, suffix)), grid, cranium=skull
        )
    corrected = bids_names(out, "01")
    repaint(corrected.parts_dseg, corrected.manual_parts, 101, 0, 9)
    assert update_scan(corrected).edited
    for session in "12":
        write_scan(bids_names(out, "02", session, "_rec-x_part-mag"), grid, parts=1)
    retire_derivatives(bids_names(out, "02", "2", "_rec-x_part-mag"))
    for name in [
        "sub-01.html",
        "group_volumes.tsv",
        "group_volumes.json",
        "group_profile.tsv",
        "group_hemi-L_mean.surf.gii",
        "logs/a.log",
        "work/a",
        "evaluation/a.tsv",
        "sub-01/figures/sub-01_figures.json",
        "sub-01/anat/planted.txt",
    ]:
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text("{}")
    assert validator_errors(out) == {("NOT_INCLUDED", "/sub-01/anat/planted.txt")}
