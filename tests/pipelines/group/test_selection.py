import os
import shutil
import time

import nibabel as nib
import numpy as np
import pytest
from synthetic_results import bids_names, record_failure
from synthetic_studies import add_longitudinal, add_scan, add_source, table, write_sidecar

from hippoflow.cli.main import main
from hippoflow.errors import MissingInputError, NoScanError
from hippoflow.io.outputs.apply import write_source
from hippoflow.io.outputs.checksums import scan_checksums
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.sources import Source
from hippoflow.pipelines.group.level import run_group


def representatives(out):
    return [scan for scan, row in table(out).items() if row["representative"] == "yes"]


def test_results_whose_scans_have_left_are_left_out_and_listed(bids, out):
    add_scan(out, "1", extra="_run-1")
    add_scan(out, "1", extra="_run-2")
    withdrawn = add_scan(out, "2")
    record_failure(bids_names(out, "3"), node="read", cause="damaged", log=None)
    (bids / "sub-1/anat/sub-1_run-1_T1w.nii.gz").rename(bids / "sub-1/anat/sub-1_run-1_T2w.nii.gz")
    shutil.rmtree(bids / "sub-2")
    (warning,) = run_group(bids, out)
    assert warning.endswith("no longer in the dataset: sub-1_run-1, sub-2, sub-3.")
    assert list(table(out)) == representatives(out) == ["sub-1_run-2"]
    assert 'id="departed"' in (out / "group.html").read_text() and withdrawn.sidecar.exists()
    with pytest.raises(NoScanError, match="have left"):
        run_group(bids, out, participants=["2"])


@pytest.mark.parametrize("how", ["file", "anat", "participant", "subdataset", "unzipped"])
def test_scan_that_is_only_out_of_reach_has_not_left(bids, out, how):
    add_scan(out, "1")
    add_scan(out, "2")
    scan = bids / "sub-2/anat/sub-2_T1w.nii.gz"
    if how == "unzipped":
        scan.rename(scan.with_suffix(""))
    elif how == "subdataset":
        shutil.rmtree(scan.parent)
        (bids / ".gitmodules").write_text('[submodule "sub-2"]\n\tpath = sub-2\n')
    else:
        path = {"file": scan, "anat": scan.parent, "participant": bids / "sub-2"}[how]
        path.rename(out.parent / "elsewhere")
        path.symlink_to("nowhere")
    assert run_group(bids, out) == []
    assert representatives(out) == ["sub-1", "sub-2"]


def test_scan_replaced_under_its_own_name_is_named(bids, out):
    def save(value):
        nib.Nifti1Image(np.full((9, 9, 9), value, np.uint8), np.eye(4)).to_filename(scan)

    scan = add_source(bids, "1")
    save(1)
    write_sidecar(bids_names(out, "1"), 4000, 4000, SourceChecksums=scan_checksums(scan))
    save(1)
    assert run_group(bids, out) == []
    save(2)
    assert "replaced since they were segmented: sub-1." in run_group(bids, out)[0]


def test_another_dataset_with_the_same_names_is_recognised(bids, out):
    other = bids.with_name("other")
    scans = [add_source(root, "1") for root in (other, bids)]
    for value, scan in enumerate(scans):
        nib.Nifti1Image(np.full((9, 9, 9), value, np.uint8), np.eye(4)).to_filename(scan)
    names = write_sidecar(bids_names(out, "1"), 4000, 4000, SourceChecksums=scan_checksums(scan))
    write_source(names, Source.of(scan))
    os.utime(names.sidecar, (time.time() + 60,) * 2)
    assert f"Check that {other} is the right dataset" in run_group(other, out)[0]
    assert run_group(bids.rename(bids.with_name("moved")), out) == []


def test_mistyped_dataset_withdraws_nobody(bids, out):
    add_scan(out, "1")
    (warning,) = run_group(bids.parent, out)
    assert "holds none of the scans" in warning
    with pytest.raises(MissingInputError, match="does not exist"):
        run_group(bids.with_name("bdis"), out)
    assert representatives(out) == ["sub-1"]


def test_scans_and_participants_without_results_are_named(bids, out):
    add_scan(out, "1", "2")
    add_source(bids, "1", "1")
    add_source(bids, "2", "1")
    assert run_group(bids, out) == ["There are no results for sub-1_ses-1, sub-2."]
    assert run_group(bids, out, sessions=["2"]) == []
    assert run_group(bids, out, participants=["1", "9"], sessions=["2"]) == [
        "There are no results for sub-9."
    ]


def test_sessions_and_filter_file_choose_the_results(bids, out, tmp_path):
    for session in "12":
        for acquisition in ("fast", "slow"):
            add_scan(out, "1", session, extra=f"_acq-{acquisition}")
    (tmp_path / "filter.json").write_text('{"t1w": {"acquisition": "slow", "suffix": "T1w"}}')
    command = [str(bids), str(out), "group", "--bids-filter-file", str(tmp_path / "filter.json")]
    assert main(command) == 0
    assert list(table(out)) == ["sub-1_ses-1_acq-slow", "sub-1_ses-2_acq-slow"]
    assert main([*command, "--session-label", "ses-2"]) == 0
    assert list(table(out)) == representatives(out) == ["sub-1_ses-2_acq-slow"]
    assert main([*command, "--session-label", "3"]) == NoScanError.exit_code


@pytest.mark.parametrize(
    ("best", "other"),
    [
        ("_run-1 pass", "_ce-gad_run-1 pass"),
        ("_run-2 warn", "_ce-gad pass"),
        ("_ce-pre warn", "_ce-post pass"),
        ("_acq-mprage pass", "_acq-gad pass"),
        ("_ce-gad pass", "_run-1 fail"),
        ("_rec-rms pass", "_echo-1 pass"),
        ("_run-1 pass", "_acq-fast_run-1 pass"),
        ("_run-1 pass", "_rec-norm_run-1 pass"),
        ("_run-2 pass", "_run-10 pass"),
        ("_run-2 pass", "_run-1 warn"),
    ],
)
def test_plain_scan_is_the_representative(bids, out, best, other):
    for extra, verdict in map(str.split, (best, other)):
        add_scan(out, "1", extra=extra, verdict=verdict)
    run_group(bids, out, include_failed=True)
    assert representatives(out) == ["sub-1" + best.split()[0]]


def test_results_of_segment_make_a_table_with_or_without_a_dataset(bids, out):
    for name, left in {"anna": 4000, "sub-1_ses-pre_T1w": 4000, "sub-1_ses-post_T1w": 3800}.items():
        write_sidecar(ScanNames(out, "", name), left, 4000)
    assert main([str(out), str(out), "group"]) == 0
    assert representatives(out) == ["anna", "sub-1_ses-pre_T1w"]
    assert table(out)["sub-1_ses-post_T1w"]["left_change_percent"] == "-5.0"
    (bids / "participants.tsv").write_text("participant_id\tage\nAnna\t70\n1\t60\n")
    (untimed,) = run_group(bids, out)
    assert "sub-1_ses-post" in untimed
    assert [row["age"] for row in table(out).values()] == ["70", "60", "60"]
    assert not (out / "dataset_description.json").exists()


def test_files_measured_as_visits_are_one_person_in_the_given_order(bids, out):
    first, second = (write_sidecar(ScanNames(out, "", n), 4000, 4000) for n in ("old", "new"))
    add_longitudinal({first: (4000, 4000), second: (3900, 4000)})
    assert run_group(bids, out) == []
    later = table(out)["new"]
    assert (later["participant_id"], later["left_change_percent"]) == ("old", "-2.5")


def test_results_of_segment_beside_those_of_a_dataset_are_named(bids, out):
    add_scan(out, "1")
    write_sidecar(ScanNames(out, "", "pilot"), 4000, 4000)
    (warning,) = run_group(bids, out)
    assert "left out: pilot." in warning and list(table(out)) == ["sub-1"]
