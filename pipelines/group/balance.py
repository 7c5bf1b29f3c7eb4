"""Whether two groups are alike in what else affects their volumes."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from hippoflow.io.ages import age_column, is_age_column
from hippoflow.io.bids.codes import SEX_COLUMNS, category
from hippoflow.io.bids.participants import Participants
from hippoflow.io.notes import some
from hippoflow.io.tables import column_key
from hippoflow.nodes.statistics import comparisons as statistics
from hippoflow.pipelines.group.columns import values_of
from hippoflow.pipelines.group.groups import Group

CATEGORIES = (*SEX_COLUMNS, "field_strength", "magnetic_field_strength", "scanner", "site")
SIGNIFICANT = 0.05
# Small groups can differ grossly and still pass a test, so a difference this large warns anyway.
VOXEL_RATIO = 1.1
LEFT_OUT_SHARE = 0.15

_Pair = tuple[Group, Group]


def check_balance(
    pair: _Pair, participants: Participants, group_column: str
) -> tuple[dict[str, Any], list[str]]:
    """Each check by name, and a warning for each that finds a difference."""
    checks = {name: test for name, test in _of_people(pair, participants, group_column) if test}
    differences = [
        f"{name} (p = {test.p:.2g}), which may explain a difference in volume"
        for name, test in checks.items()
        if test.p < SIGNIFICANT
    ]
    for name, check in (("voxel_size_mm", _of_voxels), ("scans_left_out", _of_left_out)):
        test, difference = check(pair)
        checks |= {name: test} if test else {}
        differences += [difference] if difference else []
    return {name: asdict(test) for name, test in checks.items()}, [
        f"The groups {pair[0].name!r} and {pair[1].name!r} differ in {text}."
        for text in differences
    ]


def _of_people(
    pair: _Pair, participants: Participants, group_column: str
) -> Iterator[tuple[str, statistics.Difference | statistics.Balance | None]]:
    """Never of what defines the groups."""
    if not is_age_column(group_column):
        ages = (values_of(group.members, "scan_age_years") for group in pair)
        yield age_column(participants.columns) or "age", statistics.compare_means(*ages)
    same = SEX_COLUMNS if column_key(group_column) in SEX_COLUMNS else ()
    for name in CATEGORIES:
        if (column := participants.column(name)) and column != group_column and name not in same:
            cells = (
                [participants.cell(r["participant_id"], column, r["session_id"]) for r in g.members]
                for g in pair
            )
            first, second = ([category(column, text) for text in own if text] for own in cells)
            yield column, statistics.compare_categories(first, second)


def _of_voxels(pair: _Pair) -> tuple[statistics.Balance | None, str | None]:
    first, second = (
        [_edges(size) for row in group.members if (size := row.get("voxel_size_mm"))]
        for group in pair
    )
    # Of a scan without its label image only the longest edge is known, so only that is compared.
    # Edges are in rising order.
    only_longest = any(len(edges) == 1 for edges in first + second)
    if only_longest:
        first, second = ([edges[-1:] for edges in own] for own in (first, second))
    if not first or not second or len({*first, *second}) == 1:
        return None, None
    start = "a longest edge of " if only_longest else ""
    texts = [
        [start + " x ".join(f"{e:g}" for e in edges) for edges in own] for own in (first, second)
    ]
    test = statistics.compare_categories(*texts)
    means, others = (
        np.mean([(max(edges), sum(edges) / len(edges)) for edges in own], axis=0)
        for own in (first, second)
    )
    is_gross = np.abs(np.log(means / others)).max() >= np.log(VOXEL_RATIO)
    if not is_gross and not (test and test.p < SIGNIFICANT):
        return test, None
    counted = (
        some((f"{count} at {size} mm" for size, count in Counter(own).most_common()), most=3)
        for own in texts
    )
    return test, (
        "voxel size ({}; against {}), which may explain a difference in volume".format(*counted)
    )


def _edges(size: str) -> tuple[float, ...]:
    """To a tenth of a mm, since protocols that are the same in all else differ by less."""
    return tuple(max(round(float(edge), 1), 0.1) for edge in size.split(" x "))


def _of_left_out(pair: _Pair) -> tuple[statistics.Balance | None, str | None]:
    first, second = (
        ["included" if row["included"] == "yes" else "left out" for row in group.scans]
        for group in pair
    )
    (fewer, of_fewer), (more, of_more) = sorted(
        ((own.count("left out"), len(own)) for own in (first, second)), key=lambda n: n[0] / n[1]
    )
    if not more:
        return None, None
    test = statistics.compare_categories(first, second)
    is_gross = more > 1 and more / of_more - fewer / of_fewer >= LEFT_OUT_SHARE
    if not is_gross and not (test and test.p < SIGNIFICANT):
        return test, None
    shares = (f"{own.count('left out')} of {len(own)}" for own in (first, second))
    return test, (
        "the share of scans left out ({} against {}), so those who remain may not be typical of "
        "their group".format(*shares)
    )
