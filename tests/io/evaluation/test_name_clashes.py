import shutil
from pathlib import Path

import numpy as np
import pytest
from end_to_end import save

from hippoflow.io.evaluation.pairing import match_truth
from hippoflow.io.outputs.checksums import scan_checksums
from hippoflow.io.outputs.naming import name_files
from hippoflow.io.outputs.records import FORMAT_VERSION
from hippoflow.io.tables import write_json


@pytest.fixture(autouse=True)
def people(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in (1, 2, 3):
        save(Path(f"p{number}/T1.nii"), np.full((3, 3, 3), number, np.uint8), np.eye(4))


def segment(*people):
    for person in people:
        ((scan, names),) = name_files([Path(person, "T1.nii")], Path("out"))
        names.dseg.touch()
        sidecar = {"FormatVersion": FORMAT_VERSION, "SourceChecksums": scan_checksums(scan)}
        sidecar["QualityControl"] = {"Verdict": "pass", "Reasons": [], "PredictedDice": None}
        write_json(names.sidecar, sidecar | {"Volumes": {}, "IntracranialVolume": None})


def paired(*people):
    rows = "".join(f"\n{person}/T1.nii,{person}.nii" for person in people)
    Path("t.csv").write_text(f"image,labels{rows}")
    pairings = match_truth(Path("out"), Path("t.csv")).pairings
    return {one.truth.stem: one.result and one.result.prefix for one in pairings}


def test_a_row_meets_the_result_of_its_own_scan():
    segment("p1")
    assert paired("p1", "p2") == {"p1": "T1", "p2": None}
    segment("p2")
    assert paired("p2") == {"p2": "p2_T1"}
    shutil.move("p2", "moved")
    assert paired("p3", "moved", "p1") == {"p1": "T1", "moved": "p2_T1", "p3": None}


def test_a_lone_scan_that_only_has_the_same_name_is_paired_with_a_warning(caplog):
    segment("p1")
    assert paired("p1") == {"p1": "T1"} and not caplog.text
    assert paired("p2") == {"p2": "T1"} and "Check that they are one scan" in caplog.text


@pytest.mark.parametrize("name", ["T1_labels.nii", "T1_hemi-L_mask.nii"])
def test_a_tracing_belongs_to_the_scan_beside_it(name):
    segment("p1", "p2")
    Path("p2", name).touch()
    for truth in (Path("p2"), Path("p2", name)):
        assert [one.scan for one in match_truth(Path("out"), truth).pairings] == ["p2_T1"]
