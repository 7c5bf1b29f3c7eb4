"""The decision on a scan's files, as a table of cases. No file exists."""

from dataclasses import replace
from pathlib import Path

import pytest
from synthetic_studies import SIDECAR

from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.observe import Change, Found, ScanState
from hippoflow.io.outputs.profiles import Shapes, outline_key
from hippoflow.io.outputs.reading import parse_sidecar
from hippoflow.io.outputs.reconcile import Fail, Segment, Show, Store, reconcile
from hippoflow.io.outputs.records import Correction, Drawing, SideEdit

NAMES = ScanNames("/nowhere", "", "a")
RESULT = replace(parse_sidecar(SIDECAR), scan_voxels="scan")
DRAWINGS = {"Whole": Drawing("a_manual.nii.gz", "bytes", "voxels")}
MEASURED = Correction(RESULT.key, DRAWINGS, scan="scan", edits={"left": SideEdit(1, 0, False, {})})
PROBSEG = NAMES.probseg("left")
SAME, CHANGED = {"scan_state": ScanState.SAME}, {"scan_state": ScanState.CHANGED}
CORRECTED = {"drawings": DRAWINGS, "correction": MEASURED, **SAME}
NOTHING, REMAINS = {"result": None}, {"result": None, "has_remains": True}
AGAIN, UPGRADE, OF_ANOTHER = Store("1.2.3", "scan"), Store("2.0", "scan"), Store("1.2.3", "other")
AUTOMATIC, FOLLOWING = ({"shapes": Shapes(outline_key(one))} for one in (None, MEASURED))
BAD_SCAN, FULL_DISK = (Fail({}, scan_at_fault=fault) for fault in (True, False))


def edited(path, change=Change.EDITED):
    return {"changes": {path: change}, **SAME}


def stale(**fields):
    return CORRECTED | {"correction": replace(MEASURED, **fields)}


CASES = [
    ({}, Show(), ""),
    (SAME, Segment(), ""),
    (SAME, AGAIN, ""),
    (SAME, UPGRADE, "retire_result"),
    (SAME, OF_ANOTHER, "retire_result"),
    (CHANGED, Show(), ""),
    (CHANGED, Segment(), "retire_result"),
    (NOTHING, AGAIN, ""),
    (REMAINS, Show(), ""),
    (REMAINS, Segment(), ""),
    (REMAINS, AGAIN, "retire_result"),
    # Failures
    (NOTHING, FULL_DISK, "note_failure"),
    (REMAINS, BAD_SCAN, "retire_result note_failure"),
    (SAME, BAD_SCAN, "retire_result note_failure"),
    (SAME, FULL_DISK, "keep_result"),
    (CHANGED, FULL_DISK, "retire_result note_failure"),
    ({}, BAD_SCAN, "keep_result"),
    # Edits in place
    (edited(NAMES.dseg), Show(), "adopt restore measure"),
    (edited(NAMES.dseg) | {"can_restore": False}, Show(), "adopt remove measure"),
    (edited(NAMES.dseg), UPGRADE, "adopt restore measure retire_result"),
    (edited(NAMES.dseg), BAD_SCAN, "adopt restore measure retire_result note_failure"),
    (edited(NAMES.dseg) | CHANGED, Segment(), "adopt restore measure retire_result"),
    (edited(NAMES.dseg, Change.RESAVED), Show(), "restore"),
    (edited(NAMES.dseg, Change.UNUSABLE), Show(), ""),
    (edited(NAMES.dseg, Change.UNUSABLE), Segment(), "retire"),
    (edited(NAMES.parts_dseg), Show(), "adopt remove measure"),
    (edited(NAMES.parts_dseg, Change.RESAVED), AGAIN, ""),
    (edited(PROBSEG, Change.UNUSABLE), AGAIN, "retire"),
    (CORRECTED | edited(NAMES.corrected_parts), Show(), "adopt remove measure"),
    (CORRECTED | edited(NAMES.corrected_parts, Change.UNUSABLE), Segment(), "retire measure"),
    # Corrections
    ({"drawings": DRAWINGS}, Show(), "measure"),
    (CORRECTED, Show(), ""),
    (CORRECTED, UPGRADE, "retire_result"),
    (CORRECTED | {"drawings": {}}, Show(), "forget"),
    (
        CORRECTED | {"drawings": {"Whole": Drawing("a_manual.nii.gz", "new", "new")}},
        Show(),
        "measure",
    ),
    (CORRECTED | {"others": {"a_manual.nii": "bytes"}}, Show(), "measure"),
    (CORRECTED | {"is_whole": False}, Show(), "measure"),
    (CORRECTED | CHANGED, Show(), "measure"),
    (stale(result="earlier"), Show(), "measure"),
    (stale(version=1), Show(), "measure"),
    (stale(version=1) | {"is_dropped": True}, Show(), ""),
    (stale(edits={}), Show(), "measure"),
    (stale(scan=None), Show(), "measure"),
    (stale(scan=None) | {"scan_state": ScanState.UNKNOWN}, Show(), ""),
    # The profile and surfaces
    (AUTOMATIC, Show(), ""),
    (AUTOMATIC, Show(surfaces=True), "add_surfaces"),
    ({"shapes": Shapes("automatic", has_surfaces=True)}, Show(surfaces=True), ""),
    ({"shapes": Shapes(None)}, Show(), "shape"),
    ({}, Show(surfaces=True), ""),
    (AUTOMATIC | {"drawings": DRAWINGS}, Show(), "measure shape"),
    (AUTOMATIC | CORRECTED, Show(), "shape"),
    (FOLLOWING | CORRECTED, Show(), ""),
    (FOLLOWING | CORRECTED | {"drawings": {}}, Show(), "forget shape"),
    (FOLLOWING, Show(), "shape"),
]


@pytest.mark.parametrize(("facts", "wanted", "expected"), CASES)
def test_decision(facts, wanted, expected):
    found = Found(**{"names": NAMES, "result": RESULT} | facts)
    actions = reconcile(found, wanted)
    assert " ".join(action.verb.name.lower() for action in actions) == expected
    assert {action.path for action in actions} <= {None, *found.changes}
    assert not Path("/nowhere").exists()
