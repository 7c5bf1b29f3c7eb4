"""The unadjusted analysis that `--group-column` asks for: every pair of groups compared."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from hippoflow.io.bids.participants import Participants
from hippoflow.io.measures import modelled
from hippoflow.nodes.statistics import comparisons as statistics
from hippoflow.pipelines.group.balance import check_balance
from hippoflow.pipelines.group.columns import Row, values_of
from hippoflow.pipelines.group.groups import Group, split_into_groups
from hippoflow.pipelines.group.reference import reference_first
from hippoflow.pipelines.group.table import add_ages

FEATURE = "mean_per_icv"


def analyse_groups(
    rows: Sequence[Row],
    participants: Participants,
    column: str,
    *,
    reference_group: str | None = None,
) -> tuple[dict[str, Any], list[str]]:
    """The first keys of group_statistics.json, and warnings. Each participant counts once."""
    if not all("scan_age_years" in row for row in rows):
        rows = [dict(row) for row in rows]
        add_ages(rows, {}, participants)
    groups, warnings = split_into_groups(rows, participants, column)
    groups = reference_first(groups, column, reference_group)
    comparisons = []
    for first, second in itertools.combinations(groups, 2):
        checks, differences = check_balance((first, second), participants, column)
        warnings += differences
        if first.can_be_compared and second.can_be_compared:
            names = (first.name, second.name)
            comparisons.append({"groups": names, "checks": checks, **_compare(first, second)})
    correct_for_multiplicity(comparisons)
    members = {g.name: [row["scan"] for row in g.members] for g in groups if g.members}
    return {"column": column, "scans": members, "comparisons": comparisons}, warnings


def correct_for_multiplicity(comparisons: Iterable[dict[str, Any]]) -> None:
    """Give each of the comparisons' `differences` its `p_holm`, as one family of tests."""
    from statsmodels.stats.multitest import multipletests

    tests = [test for comparison in comparisons for test in comparison["differences"].values()]
    if tests:
        corrected = multipletests([test["p"] for test in tests], method="holm")[1]
        for test, p in zip(tests, corrected, strict=True):
            test["p_holm"] = float(p)


def _compare(one: Group, other: Group) -> dict[str, Any]:
    first, second = one.members, other.members
    differences = {
        measure: statistics.compare_means(values_of(first, measure), values_of(second, measure))
        for measure in (FEATURE, *modelled(first + second, "unadjusted"))
    }
    classification = statistics.cross_validate_discriminant(
        values_of(first, FEATURE), values_of(second, FEATURE)
    )
    return {
        "differences": {name: asdict(found) for name, found in differences.items() if found},
        "discriminant": asdict(classification) if classification else None,
    }
