"""Which scans count: ratings, another person's visit, and one scan that was filed twice."""

import pytest
from synthetic_studies import add_longitudinal, add_scan, scan_of, table

from hippoflow.errors import DataError
from hippoflow.pipelines.group.level import run_group
from hippoflow.report.participant import write_participant_report


def rate(out, text):
    (out / "ratings.tsv").write_text(f"scan\trating\tcomment\n{text}\n")


def column(out, name):
    return [row[name] for row in table(out).values()]


def test_ratings_overrule_the_checks_and_their_table_is_left_as_it_is(bids, out):
    for subject, verdict in (("1", "pass"), ("2", "fail"), ("3", "fail"), ("4", "pass")):
        add_scan(out, subject, verdict=verdict)
    rate(out, "sub-1\tExclude\t=motion\nsub-2\taccept\t\nsub-4\t\tlook again\nsub-9\texclude\t")
    before, warnings = (out / "ratings.tsv").read_bytes(), " ".join(run_group(bids, out))
    assert column(out, "included") == ["no", "yes", "no", "yes"]
    assert column(out, "rating") == ["exclude", "accept", "n/a", "n/a"]
    assert column(out, "rating_comment") == ["=motion", "n/a", "n/a", "look again"]
    assert "ratings are not used: sub-9." in warnings and "statistics: sub-1." in warnings
    assert (out / "ratings.tsv").read_bytes() == before
    run_group(bids, out, include_failed=True)
    assert column(out, "included") == ["no", "yes", "yes", "yes"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("sub-1\tbad\t", "as 'bad'"), ("sub-1\taccept\t\nsub-1\texclude\t", "both accepts and")],
)
def test_rating_that_cannot_be_understood_is_refused(bids, out, text, cause):
    add_scan(out, "1")
    rate(out, text)
    with pytest.raises(DataError, match=cause):
        run_group(bids, out)


def test_excluded_baseline_gives_way_to_the_next_visit(bids, out):
    for session, left in (("y0", 5000), ("y1", 4000), ("y3", 3600)):
        add_scan(out, "1", session, left)
    rate(out, "sub-1_ses-y0\texclude\t")
    run_group(bids, out)
    assert column(out, "left_change_percent_per_year") == ["n/a", "n/a", "-5.0"]


@pytest.mark.parametrize("stranger", [0, 1, 2])
def test_another_persons_visit_gives_no_change_until_it_is_accepted(bids, out, stranger):
    for year in range(3):
        scan_of(7 if year == stranger else 1, out, "1", f"y{year}", 4000 - 200 * year)
    (warning,) = run_group(bids, out, include_failed=True)
    assert f"sub-1_ses-y{stranger} (it may not be the same person" in warning
    assert column(out, "included") == ["no" if year == stranger else "yes" for year in range(3)]
    assert column(out, "left_change_percent").count("n/a") == 2
    assert "not be the same person" in write_participant_report(out, "1").read_text()
    rate(out, f"sub-1_ses-y{stranger}\taccept\t")
    assert "rated accept, but" in run_group(bids, out)[0]
    assert column(out, "left_change_percent") == ["n/a", "-5.0", "-10.0"]


def test_of_two_people_the_first_visit_counts_unless_it_is_excluded(bids, out):
    scan_of(1, out, "1", "pre"), scan_of(2, out, "1", "post", 3000)
    run_group(bids, out)
    assert (
        table(out)["sub-1_ses-pre"]["included"] == "yes" != table(out)["sub-1_ses-post"]["included"]
    )
    rate(out, "sub-1_ses-pre\texclude\t")
    run_group(bids, out)
    assert table(out)["sub-1_ses-post"]["representative"] == "yes"


@pytest.mark.parametrize("second", [("1", "y1"), ("2", "y0")])
@pytest.mark.parametrize("known_by", ["checksum", "folding"])
def test_scan_that_was_filed_twice_is_named_and_counts_once(bids, out, second, known_by):
    for place in (("1", "y0"), second):
        if known_by == "checksum":
            add_scan(out, *place, SourceChecksums={"Voxels": "same"}).sidecar.touch()
        else:
            scan_of(1, out, *place, noise="same")
    scan_of(1, out, "3", "y0")  # as alike as a rescan can be
    assert "(it is the same scan as sub-1_ses-y0)" in " ".join(run_group(bids, out))
    assert column(out, "included") == ["yes", "no", "yes"]


def test_runs_and_enhanced_twins_are_no_change(bids, out):
    for session, extra, left in (
        *(("y0", "_run-1", 4000), ("y0", "_run-2", 4100), ("y0", "_ce-gad", 3700)),
        *(("y1", "", 3920), ("y1", "_ce-gad", 3600)),
    ):
        add_scan(out, "1", session, left, extra=extra)
    run_group(bids, out)
    changes = {scan: row["left_change_percent"] for scan, row in table(out).items()}
    assert {scan: one for scan, one in changes.items() if one != "n/a"} == {"sub-1_ses-y1": "-2.0"}


def test_change_is_longitudinal_only_for_visits_that_were_measured_together(bids, out):
    first, second = add_scan(out, "1", "y0", 4000, 3000), add_scan(out, "1", "y2", 3800, 3060)
    wanted = ("change_from", "left_change_percent", "right_change_percent")
    wanted += ("right_change_percent_per_year", "total_mm3")

    def found():
        run_group(bids, out)
        return [table(out)["sub-1_ses-y2"][name] for name in wanted]

    add_longitudinal({first: (5000, 2000)}), add_longitudinal({second: (4950, 1940)})
    assert found() == ["separate", "-5.0", "2.0", "1.0", "6860.0"]
    add_longitudinal({first: (5000, 2000), second: (4950, 1940)})
    assert found() == ["longitudinal", "-1.0", "-3.0", "-1.5", "6860.0"]


def test_identity_is_compared_only_within_a_contrast(bids, out):
    scan_of(1, out, "1", "a")
    for session, person in (("a", 2), ("b", 2), ("c", 3)):
        scan_of(
            person,
            out,
            "1",
            session,
            3000 + 100 * ord(session) % 700,
            Contrast="FLAIR",
            extra="_acq-x",
        )
    run_group(bids, out, contrasts=["T1w", "FLAIR"])
    assert [scan for scan, row in table(out).items() if row["included"] == "no"] == [
        "sub-1_ses-c_acq-x"
    ]
