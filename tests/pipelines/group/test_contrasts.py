"""The group level never mixes contrasts in silence."""

import pytest
from synthetic_results import bids_names, record_failure
from synthetic_studies import add_scan, statistics, table, write_participants, write_sidecar

from hippoflow.errors import NoScanError
from hippoflow.io.outputs.names import ScanNames
from hippoflow.pipelines.group.level import run_group


def add_flair(out, subject, session=None, left=3000, right=2800):
    scan = bids_names(out.parent / "bids", subject, session)
    scan.folder.mkdir(parents=True, exist_ok=True)
    (source := scan.folder / f"{scan.prefix}_FLAIR.nii.gz").touch()
    names = bids_names(out, subject, session, "_space-FLAIR")
    relative = f"{scan.relative_folder}/{source.name}"
    write_sidecar(names, left, right, Contrast="FLAIR", Source=relative)
    return source


def column(out, name):
    return {scan: row[name] for scan, row in table(out).items() if row[name] not in ("n/a", "no")}


def test_contrasts_that_were_not_asked_for_are_named_and_left_out(bids, out):
    add_scan(out, "1")
    add_flair(out, "1")
    add_scan(out, "2", Contrast="T2w")  # named T1w
    (warning,) = run_group(bids, out)
    assert "sub-1_space-FLAIR (FLAIR), sub-2 (T2w)" in warning
    assert "--contrast T1w T2w FLAIR" in warning
    assert column(out, "contrast") == {"sub-1": "T1w"}
    with pytest.raises(NoScanError, match="no PDw results"):
        run_group(bids, out, contrasts=["PDw"])


@pytest.mark.parametrize(
    ("order", "first"),
    [(["T1w", "FLAIR"], "sub-1_ses-b"), (["FLAIR", "T1w"], "sub-1_ses-a_space-FLAIR")],
)
def test_a_mixture_warns_and_changes_stay_within_a_contrast(bids, out, order, first):
    add_flair(out, "1", "a", 3000)
    add_scan(out, "1", "b", 4000)
    add_scan(out, "1", "c", 3800)
    add_flair(out, "1", "c", 2700)
    assert "2 different contrasts" in " ".join(run_group(bids, out, contrasts=order))
    assert list(column(out, "representative")) == [first]
    changes = {scan: float(value) for scan, value in column(out, "left_change_percent").items()}
    assert changes == {"sub-1_ses-c": -5, "sub-1_ses-c_space-FLAIR": -10}


def test_rates_are_those_of_the_preferred_contrast_alone(bids, out):
    for number in range(1, 9):
        for year in range(3):
            left = 4000 + 37 * number - (30 + 9 * (number % 3)) * year ** (1 + number / 20)
            if year < 2:
                add_scan(out, str(number), f"M{12 * year:02}", left, left - 150)
            add_flair(out, str(number), f"M{12 * year:02}", left - 900)
    write_participants(bids, group=["a", "b"] * 4)
    run_group(bids, out, group_column="group")
    alone = statistics(out)["rates"]
    run_group(bids, out, group_column="group", contrasts=["T1w", "FLAIR"])
    assert statistics(out)["rates"] == alone and alone[0]["visits"] == 16


def test_a_result_or_failure_goes_when_its_own_scan_does(bids, out):
    add_scan(out, "1")
    add_flair(out, "1").unlink()
    add_flair(out, "2")
    record_failure(bids_names(out, "2", extra="_space-FLAIR"), node="read", cause="bad", log=None)
    warnings = " ".join(run_group(bids, out, contrasts=["T1w", "FLAIR"]))
    assert "no longer in the dataset: sub-1_space-FLAIR." in warnings
    assert list(table(out)) == ["sub-1", "sub-2_space-FLAIR"]


def test_after_segment_all_are_kept_with_a_warning(out):
    write_sidecar(ScanNames(out, "", "ann"), 4000, 3700)
    write_sidecar(ScanNames(out, "", "bob"), 3500, 3300, Contrast="T2w")
    assert "2 different contrasts" in " ".join(run_group(out, out))
    assert column(out, "contrast") == {"ann": "T1w", "bob": "T2w"}
