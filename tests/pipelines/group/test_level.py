import json

import pytest
from browser import evaluate
from synthetic_results import PROVENANCE, bids_names, make_result, record_failure
from synthetic_studies import add_scan, add_source, comparison, table

from hippoflow.errors import DataError, MissingInputError, NoScanError, UsageError
from hippoflow.pipelines.group.level import run_group
from hippoflow.report.figures import write_scan_figures

MARKUP = "=1+<img src=x onerror=alert(1)>"


@pytest.fixture
def study(tmp_path):
    """Five controls and five patients, with a rescan, a failed check and a crash."""
    bids, out = tmp_path / "bids", tmp_path / "out"
    bids.mkdir()
    lines = ["Our study", "Participant_ID;Group;Age;Sex;qc"]
    for n in range(1, 13):
        group = "Control" if n <= 5 else MARKUP
        lines.append(f"{n};{group.upper() if n == 2 else group};{60 + n % 4},5;{'MF'[n % 2]};x")
    (bids / "participants.tsv").write_text("\r\n".join(lines), encoding="utf-16")
    for n in range(1, 11):
        left = (4000 if n <= 5 else 3000) + 20 * n
        right = 2000 if n == 10 else left + 100 + 10 * (n % 3)
        add_scan(out, f"{n:02}", "2", left, right, icv=1.5e6 + 2e4 * (n % 3))
    add_scan(out, "01", "10", 3819, 4130)
    (bids / "sub-01/sub-01_sessions.tsv").write_text("session_id,date\n2,2018-03-01\n10,2018-03-09")
    add_scan(out, "11", "2", 900, 1000, verdict="fail")
    record_failure(bids_names(out, "12", "2"), node="read", cause=MARKUP, log=None)
    add_source(bids, "12", "2")
    return bids, out


def test_table_has_derived_measures_participants_columns_and_a_dictionary(study):
    bids, out = study
    (warning,) = run_group(bids, out)
    assert "sub-11_ses-2, sub-12_ses-2" in warning
    rows = table(out)
    first, rescan = rows["sub-01_ses-2"], rows["sub-01_ses-10"]
    assert float(first["asymmetry_percent"]) == pytest.approx(-110 / 4075 * 100, abs=0.01)
    assert float(first["mean_per_icv"]) == pytest.approx(4075 / 1.52, abs=0.01)
    assert (first["Age"], first["qc"], first["participants_qc"]) == ("61.5", "pass", "x")
    assert (first["left_head_mm3"], first["left_change_percent"]) == ("2010.0", "n/a")
    assert (rescan["baseline_session"], rescan["left_change_percent"]) == ("ses-2", "-5.0")
    assert rows["sub-11_ses-2"]["left_adjusted_mm3"] == rows["sub-12_ses-2"]["left_mm3"] == "n/a"
    adjusted = [
        float(r["left_adjusted_mm3"]) for r in rows.values() if r["representative"] == "yes"
    ]
    assert sum(adjusted) / 10 == pytest.approx(3610, abs=0.01)
    assert list(json.loads((out / "group_volumes.json").read_text())) == ["FormatVersion", *first]
    assert "\t=" not in (out / "group_volumes.tsv").read_text()


def test_each_participant_counts_once_and_failures_only_when_asked(study):
    bids, out = study
    run_group(bids, out, group_column="group")
    found = comparison(out)
    assert found["groups"] == ["Control", MARKUP]
    assert found["differences"]["left_mm3"]["counts"] == [5, 5]
    assert found["differences"]["left_mm3"]["means"] == [4060, 3160]
    assert found["checks"]["Sex"]["counts"] == {"female": [3, 2], "male": [2, 3]}
    assert found["checks"]["Age"]["means"] == pytest.approx([61.9, 62.1])
    assert found["discriminant"]["accuracy"]["correct"] == 10
    run_group(bids, out, group_column="group", include_failed=True)
    assert comparison(out)["differences"]["left_mm3"]["counts"] == [5, 6]
    run_group(bids, out)
    assert not (out / "group_statistics.json").exists()


def test_baseline_is_the_best_scan_of_the_earliest_dated_session(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    (bids / "sub-01").mkdir(parents=True)
    (bids / "sub-01/sub-01_sessions.tsv").write_text(
        "session_id\tacq_time\nses-post\t2022-01-01T12:00:00Z\nses-pre\t2020-01-02\n"
    )
    add_scan(out, "01", "post", 3600, 4000)
    add_scan(out, "01", "pre", 3000, 3000, verdict="warn", extra="_run-1")
    add_scan(out, "01", "pre", 4000, 4000, extra="_run-2")
    assert run_group(bids, out) == []
    later = table(out)["sub-01_ses-post"]
    assert (later["left_change_percent"], later["years_from_baseline"]) == ("-10.0", "2.0")


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"Library": {"Name": "lab", "Checksum": "other"}}, "libraries"),
        ({"Workflow": "joint"}, "workflows"),
        ({"Parameters": {}}, "parameters"),
        ({"Version": "0.1.0"}, "versions of hippoflow (1.2.3 for 2, 0.1.0 for 1)"),
        ({"IntracranialVolumeMethod": "skull"}, "methods (affine for 2, skull for 1)"),
    ],
)
def test_scan_made_another_way_is_named(study, change, word):
    bids, out = study
    add_scan(out, "03", "2", 4000, 4000, **change)
    (warning,) = run_group(bids, out, participants=["01", "sub-03"])
    assert word in warning and warning.endswith("sub-03_ses-2.")


def test_confounded_groups_and_doubtful_rows_are_warned_of(study):
    bids, out = study
    rows = [f"sub-{n:02}\t{'ab'[n > 4]}\t{20 + n + 50 * (n > 4)}" for n in range(1, 10)]
    (bids / "participants.tsv").write_text(
        "\n".join(["participant_id\tdx\tage", *rows, "01\tb\t21"])
    )
    warnings = "\n".join(run_group(bids, out, group_column="dx"))
    for part in ["differ in age", "sub-12 have no row", "disagree on 'dx'", "lack of 'dx': 2"]:
        assert part in warnings


def test_wrong_requests_are_refused_before_anything_is_written(study):
    bids, out = study
    with pytest.raises(UsageError, match="Group, Age, Sex"):
        run_group(bids, out, group_column="diagnosis")
    with pytest.raises(NoScanError, match="sub-99"):
        run_group(bids, out, participants=["99"])
    with pytest.raises(MissingInputError, match="participant level"):
        run_group(bids, out / "elsewhere")
    (bids / "participants.tsv").write_text("name\tage\nx\t1\n")
    with pytest.raises(DataError, match="participant_id"):
        run_group(bids, out, group_column="age")
    assert not list(out.glob("group*"))
    assert "columns were left out" in run_group(bids, out)[-1]


def test_study_in_which_every_scan_failed_still_gets_its_page(study):
    bids, out = study
    run_group(bids, out, participants=["12"], group_column="group")
    assert "0 pass, 0 warn, 1 fail" in (out / "group.html").read_text()


def test_page_lists_the_worst_first_sorts_and_marks_outliers(study):
    bids, out = study
    write_scan_figures(make_result(), bids_names(out, "01", "2"), provenance=PROVENANCE)
    run_group(bids, out, group_column="group")
    seen = evaluate(
        out / "group.html",
        """
        const order = () => $$("#scans td:first-child").map((cell) => cell.innerText.slice(4, 6));
        const seen = { first: order(), images: $$("img").map((image) => image.naturalHeight) };
        const heading = $$("#scans button").find((e) => e.innerText.startsWith("Left, "));
        heading.click();
        seen.rising = order();
        heading.click();
        seen.falling = order();
        seen.outliers = $$("circle.outlier").map((e) => e.parentNode.firstChild.textContent);
        seen.links = $$("a").map((link) => link.getAttribute("href").split("#")[0]);
        return seen;
        """,
    )
    assert seen["first"][:4] == ["12", "11", "01", "10"]  # no result, fail, then outliers
    assert seen["rising"][:2] == ["11", "06"] and seen["falling"][:2] == ["05", "04"]
    assert seen["rising"][-1] == seen["falling"][-1] == "12"
    assert seen["images"] == [96]
    assert set(seen["outliers"]) == {"sub-10_ses-2", "sub-01_ses-10"}
    assert all((out / link).exists() for link in seen["links"])


def test_results_that_name_no_icv_method_count_as_affine_and_those_without_a_volume_as_none(study):
    bids, out = study
    path = bids_names(out, "02", "2").sidecar
    old = json.loads(path.read_text())
    del old["IntracranialVolumeMethod"]
    path.write_text(json.dumps(old))
    add_scan(out, "03", "2", 4000, 4000, icv=None, IntracranialVolumeMethod=None)
    assert run_group(bids, out, participants=["01", "02", "03"]) == []
    add_scan(out, "04", "2", 4000, 4000, IntracranialVolumeMethod="skull")
    assert "different methods" in run_group(bids, out, participants=["02", "04"])[0]
    assert [row["icv_method"] for row in table(out).values()] == ["affine", "skull"]


def test_notes_on_the_anatomy_reach_the_table_and_the_page(study):
    bids, out = study
    add_scan(out, "03", "2", 2000, 2000, notes=["both are small", "so is the head"])
    run_group(bids, out)
    row = table(out)["sub-03_ses-2"]
    assert (row["qc_notes"], row["qc"], row["edited"]) == (
        "both are small; so is the head",
        "pass",
        "no",
    )
    assert "both are small" in (out / "group.html").read_text()


def test_in_a_very_large_study_only_the_worst_scans_have_a_thumbnail(study, monkeypatch):
    bids, out = study
    for subject in ("02", "11"):
        bids_names(out, subject, "2").thumbnail.parent.mkdir()
        bids_names(out, subject, "2").thumbnail.write_bytes(b"\xff\xd8")
    monkeypatch.setattr("hippoflow.report.group.MOST_THUMBNAILS", 2)
    run_group(bids, out)
    page = (out / "group.html").read_text()
    assert "Contours of sub-11" in page and "Contours of sub-02" not in page
    assert "Only the worst 2 have" in page
