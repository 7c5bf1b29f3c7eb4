import numpy as np
import pytest

from hippoflow.io.longitudinal.comparable import Acquisition
from hippoflow.pipelines.group.covariates import ICV, Covariate
from hippoflow.pipelines.group.designs import Model
from hippoflow.pipelines.group.groups import Group
from hippoflow.pipelines.group.rates import compare_rates
from hippoflow.pipelines.group.visit_covariates import allow_for_changes

CONTROLS, COUNT, RATE = 22, 36, -1.5


def compare(is_moved, *, visits=2, jitter=0.0, named=("scanner",), unknown=()):
    """Both groups shrink alike, and the new scanner reads 4% more. Gives the entry and warnings."""
    random = np.random.default_rng(0)
    groups = [Group("HC", [], []), Group("AD", [], [])]
    values = {name: {} for name in ("scanner", "site", "age", ICV)}
    for n in range(COUNT):
        size, rate, age = random.normal([3500, RATE, 70], [300, 0.2, 6])
        for visit in range(visits):
            years = visit + random.uniform(-jitter, jitter) * (visit > 0)
            volume = size * np.exp((rate * years + random.normal(0, 0.1)) / 100)
            scan, moved = f"sub-{n}_ses-{visit}", is_moved(n, visit)
            row = {"participant_id": f"sub-{n}", "session_id": f"ses-{visit}", "scan": scan}
            row |= {
                "included": "yes",
                "qc": "pass",
                "edited": "no",
                "acquisition": Acquisition(scan),
            }
            row |= {"representative": "no" if visit else "yes", "years_from_baseline": years}
            row["left_mm3"] = volume * (1.04 if moved else 1)
            groups[n >= CONTROLS].scans.append(row)
            groups[n >= CONTROLS].members.extend([] if visit else [row])
            values["site"][scan], values["age"][scan] = "abc"[n % 3], age + years
            values[ICV][scan] = random.normal(1.5, 0.1)
            if scan not in unknown:
                values["scanner"][scan] = "new" if moved else "old"
    covariates = [
        Covariate(name, values[name], name in ("scanner", "site"), name == "age") for name in named
    ]
    (entry,), warnings = compare_rates(groups, covariates)
    return entry, "\n".join(warnings)


def some_patients(n, visit):
    return n >= 30 and visit > 0


@pytest.mark.parametrize(("visits", "jitter"), [(2, 0), (2, 0.2), (3, 0.2)])
def test_a_new_scanner_is_not_read_as_a_difference_in_rate(visits, jitter):
    plain, _ = compare(some_patients, visits=visits, jitter=jitter, named=())
    assert plain["differences"]["left"]["p"] < 0.05
    entry, warnings = compare(
        some_patients, visits=visits, jitter=jitter, named=(ICV, "age", "scanner")
    )
    found = entry["differences"]["left"]
    assert found["p"] > 0.05 and found["means"] == pytest.approx([RATE, RATE], abs=0.2)
    assert list(entry["covariates"]) == [ICV, "age", "scanner"]
    assert entry["covariates_by_visit"] == ["scanner"]
    assert "'scanner' changes between the visits of sub-30, sub-31" in warnings
    assert warnings.count("changes between") == 1 and "not adjusted" not in warnings


def test_the_offset_is_learnt_only_from_those_who_change():
    scanner = Covariate("scanner", dict(zip("abcde", "AABBA", strict=True)), is_category=True)
    visits = [[{"scan": scan} for scan in own] for own in ("ab", "cde")]
    model = Model(["HC", "AD"], [], [], np.repeat(np.eye(2), 3, axis=0), [])
    years = [np.arange(2.0), np.arange(3.0)] * 3
    shifts = allow_for_changes(model, [scanner], visits * 3, years)[1]
    assert shifts[:, 0] == pytest.approx([0, 0, 0, 0, -1] * 3)


def test_a_visit_on_an_unknown_scanner_is_left_out_and_named():
    entry, warnings = compare(some_patients, visits=3, unknown=("sub-2_ses-0", "sub-31_ses-2"))
    assert (entry["visits"], entry["participants"]) == (3 * COUNT - 2, COUNT)
    assert "no comparison of rates has them: sub-2_ses-0, sub-31_ses-2." in warnings


@pytest.mark.parametrize(
    ("first", "visits", "jitter"),
    [
        (0, 2, 0),
        (0, 2, 0.2),
        (0, 3, 0.2),
        (CONTROLS, 2, 0),
        (CONTROLS, 2, 0.2),
        (CONTROLS + 1, 2, 0),
    ],
)
def test_a_change_that_goes_with_time_or_group_is_not_called_adjusted(first, visits, jitter):
    entry, warnings = compare(lambda n, visit: n >= first and visit, visits=visits, jitter=jitter)
    assert entry["covariates"] == {} and "covariates_by_visit" not in entry
    assert "cannot be told from time" in warnings and "not adjusted for it" in warnings


def test_a_site_that_replaces_its_scanner_is_adjusted_for_with_a_caution():
    entry, warnings = compare(lambda n, visit: n % 3 == 1 and visit, named=("site", "scanner"))
    assert entry["differences"]["left"]["means"] == pytest.approx([RATE, RATE], abs=0.2)
    assert list(entry["covariates"]) == ["site", "scanner"] and "partly confounded" in warnings
