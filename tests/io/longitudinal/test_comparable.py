"""No change is given across unlike slices, nor across a contrast agent by separate volumes."""

import pytest
from synthetic_studies import add_longitudinal, add_scan, table

from hippoflow.io.longitudinal.comparable import Acquisition
from hippoflow.io.longitudinal.visits import reasons_to_leave_out
from hippoflow.io.outputs.reading import read_record
from hippoflow.nodes.measure.quality.acquisition import contrast_agent
from hippoflow.pipelines.group.level import run_group
from hippoflow.pipelines.group.rates import _all_series
from hippoflow.pipelines.group.table import build_rows

(SEEN,) = contrast_agent([{"enhancement": 0.05, "plexus_enhancement": 0.05}], None)
(DECLARED,) = contrast_agent([{}], "its sidecar says")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def scan(out, session, left=4000, *, slices=1.0, reasons=(), extra=""):
    quality = {
        "Verdict": "warn" if reasons else "pass",
        "Reasons": list(reasons),
        "PredictedDice": 0.88,
        "Measures": {"left_voxel_mm": slices, "right_voxel_mm": slices},
    }
    return add_scan(out, "1", session, left, 3700, extra=extra, QualityControl=quality)


def rows(*scans):
    return build_rows(list(map(read_record, scans)), {}, include_failed=False)


def test_an_agent_is_known_by_the_name_the_sidecar_or_the_look(out):
    scans = [
        scan(out, "a", extra="_ce-gad"),
        scan(out, "b", reasons=[DECLARED.text]),
        scan(out, "c", reasons=[SEEN.text]),
        scan(out, "d", reasons=["low contrast"]),
    ]
    assert [Acquisition.of(read_record(one)).is_enhanced for one in scans] == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("slices", "left_out"),
    [((1, 2), []), ((3, 1), [0]), ((3, 1.2, 3), [1]), ((1, 2, 3), [2]), ((3, 3), [])],
)
def test_the_slices_of_most_sessions_are_measured_or_else_the_thinner(out, slices, left_out):
    scans = [scan(out, f"y{n}", 4000 - n, slices=size) for n, size in enumerate(slices)]
    reasons = reasons_to_leave_out(scans)
    assert list(reasons) == [scans[index].prefix for index in left_out]
    assert all("slices of" in reason for reason in reasons.values())


def test_the_group_gives_no_change_across_slices_and_says_why(out):
    scan(out, "y0"), scan(out, "y1", 3600, slices=3), scan(out, "y2", 3920, slices=1.2)
    warnings = run_group(out.with_name("bids"), out)
    thick, thin = table(out)["sub-1_ses-y1"], table(out)["sub-1_ses-y2"]
    assert (thick["left_change_percent"], thin["left_change_percent"]) == ("n/a", "-2.0")
    assert "3.0 mm" in thick["no_change_because"]
    assert any("No change is given for sub-1_ses-y1" in warning for warning in warnings)


def test_only_longitudinal_volumes_give_a_change_across_an_agent(out):
    plain, enhanced = scan(out, "y0"), scan(out, "y1", 3700, reasons=[SEEN.text])
    _, later = rows(plain, enhanced)
    assert later.get("left_change_percent") is None
    assert "--longitudinal" in later["no_change_because"]
    assert not _all_series(rows(plain, enhanced), ["left_mm3"])[0]

    add_longitudinal({plain: (3000, 3100), enhanced: (2970, 3100)})
    assert rows(plain, enhanced)[1]["left_change_percent"] == -1
    assert _all_series(rows(plain, enhanced), ["left_mm3"])[0]["sub-1"].is_longitudinal


def test_a_rate_rests_on_the_like_visits_even_if_the_baseline_is_not_one(out):
    scans = scan(out, "y0", 3500, slices=3), scan(out, "y1", 4000), scan(out, "y3", 3900)
    series = _all_series(rows(*scans), ["left_mm3"])[0]["sub-1"]
    assert series.volumes["left"].tolist() == [4000, 3900]
    assert series.years.tolist() == [1, 3]
