"""The group's page."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hippoflow.io.measures import Row, columns_of
from hippoflow.io.outputs.group_shape import GroupShape
from hippoflow.io.outputs.names import ScanNames
from hippoflow.report.drawing import data_uri
from hippoflow.report.group_shape import shape_sections
from hippoflow.report.pages import SEVERITY, write_page
from hippoflow.report.plots import Axis, polyline, scatter

MOST_THUMBNAILS = 2500
"""Each adds about 14 kB to the page, so in a larger study only the worst scans have one."""


def write_group_report(
    out_dir: Path,
    scans: Sequence[ScanNames],
    rows: Sequence[Row],
    *,
    review: Path,
    analysis: dict[str, Any] | None,
    warnings: Sequence[str],
    departed: Sequence[str] = (),
    curves: Mapping[str, Mapping[str, Any]] | None = None,
    shape: GroupShape | None = None,
) -> Path:
    """Write group.html from the rows of group_volumes.tsv, one for each of `scans`.

    Each row also has its `group`, and in `left_out` the kind of cause if it does not count.
    """
    shown: list[Row] = [
        row | {"page": names.report.name, "names": names}
        for names, row in zip(scans, rows, strict=True)
    ]
    shown.sort(key=_worst_first)
    for row in shown[:MOST_THUMBNAILS]:
        row["thumbnail"] = _thumbnail(row["names"], row)
    included = [row for row in shown if row["included"] == "yes"]
    plots = [
        _two_measures(included, ("left_mm3", "Left, mm³", 1), ("right_mm3", "Right, mm³", 1)),
        _two_measures(
            included,
            ("icv_mm3", "Intracranial volume, mL", 1000),
            ("total_mm3", "Left + right, mm³", 1),
        ),
        _by_group(included, analysis) if analysis else None,
    ]
    return write_page(
        out_dir / "group.html",
        "group.html",
        title="Group report",
        rows=shown,
        review=review.name,
        exclusions=_exclusions(rows, analysis),
        most_thumbnails=MOST_THUMBNAILS,
        counts=Counter(row["qc"] for row in rows),
        participants=len({row["participant_id"] for row in rows}),
        listed=[
            column
            for column in columns_of(rows)
            if column.measure.heading and any(row.get(column.name) is not None for row in rows)
        ],
        plots=[plot for plot in plots if plot],
        rate_plot=_rates(included, analysis) if analysis and "rates" in analysis else None,
        centile_plots=[
            _centiles(side, found, included, analysis or {})
            for side, found in (curves or {}).items()
        ],
        shape=shape and shape_sections(shape),
        analysis=analysis,
        warnings=warnings,
        departed=departed,
    )


def _exclusions(
    rows: Sequence[Row], analysis: dict[str, Any] | None
) -> list[tuple[str, Counter[str | None]]]:
    """Count each group's scans by why they are left out, and under None those that are not."""
    counts: dict[str | None, Counter[str | None]] = {
        group: Counter() for group in (analysis["scans"] if analysis else ())
    }
    for row in rows if analysis else ():
        counts.setdefault(row["group"], Counter())[row["left_out"]] += 1
    everyone = ("All scans", Counter(row["left_out"] for row in rows))
    return [*((group or "In no group", own) for group, own in counts.items()), everyone]


def _worst_first(row: Row) -> tuple[int, bool, float]:
    return SEVERITY[row["qc"]], not row["outlier"], row.get("predicted_dice") or 0


def _thumbnail(names: ScanNames, row: Row) -> str | None:
    path = names.corrected_thumbnail if row.get("edited") == "yes" else names.thumbnail
    if "left_mm3" not in row or not path.exists():
        return None
    return data_uri(path.read_bytes())


def _two_measures(rows: Sequence[Row], *axes: tuple[str, str, float]) -> dict[str, Any] | None:
    """Each axis is a column, its title, and the unit that its values are divided by."""
    (x, x_title, x_unit), (y, y_title, y_unit) = axes
    points = [
        (row[x] / x_unit, row[y] / y_unit, row) for row in rows if None not in (row[x], row[y])
    ]
    if not points:
        return None
    across, up, _ = zip(*points, strict=True)
    return scatter(points, Axis.spanning(x_title, across), Axis.spanning(y_title, up))


def _by_group(rows: Sequence[Row], analysis: dict[str, Any]) -> dict[str, Any] | None:
    values = {row["scan"]: (row["mean_per_icv"], row) for row in rows}
    return _strips(values, analysis, "Mean volume, mm³ a litre of ICV")


def _rates(rows: Sequence[Row], analysis: dict[str, Any]) -> dict[str, Any] | None:
    """Each participant's rate, from the baseline to the last visit."""
    baselines = {
        row["participant_id"]: row["scan"] for row in rows if row["representative"] == "yes"
    }
    values = {}
    for row in sorted(rows, key=lambda row: row.get("years_from_baseline", 0)):
        rates = [row.get(f"{side}_change_percent_per_year") for side in ("left", "right")]
        if known := [rate for rate in rates if rate is not None]:
            unringed = row | {"outlier": None}  # which is in volume, not in rate
            values[baselines[row["participant_id"]]] = (sum(known) / len(known), unringed)
    return _strips(values, analysis, "Mean of the sides' change, % a year")


def _strips(
    values: Mapping[str, tuple[float | None, Row]], analysis: dict[str, Any], title: str
) -> dict[str, Any] | None:
    """A strip of points for each group, from a value and its row by representative scan."""
    points = [
        # Steps of the golden ratio spread a group's points evenly, and alike every time.
        (place + 0.4 * (number * 0.618 % 1 - 0.5), value, values[scan][1])
        for place, members in enumerate(analysis["scans"].values())
        for number, scan in enumerate(members)
        if scan in values and (value := values[scan][0]) is not None
    ]
    if not points:
        return None
    up = Axis.spanning(title, [point[1] for point in points])
    return scatter(points, Axis.of_categories(analysis["column"], list(analysis["scans"])), up)


def _centiles(
    side: str, curves: Mapping[str, Any], rows: Sequence[Row], analysis: dict[str, Any]
) -> dict[str, Any]:
    reference = analysis["reference"]
    members = set(analysis["scans"][reference["group"]])
    controls = {row["participant_id"] for row in rows if row["scan"] in members}
    points: list[Any] = [
        (*curves["points"][row["scan"]], row | {"other": row["participant_id"] not in controls})
        for row in rows
        if row["scan"] in curves["points"]
    ]
    unit = "L" if reference["curves_by"] == "intracranial volume" else "years"
    title = f"{'Intracranial volume' if unit == 'L' else 'Age'}, {unit}"
    across = Axis.spanning(title, [*curves["along"], *(x for x, _, _ in points)])
    heights = [y for volumes in curves["volumes"].values() for y in volumes]
    up = Axis.spanning(f"{side.title()}, adjusted, mm³", [*heights, *(y for _, y, _ in points)])
    lines = {
        centile: polyline(curves["along"], volumes, across, up)
        for centile, volumes in curves["volumes"].items()
    }
    return scatter(points, across, up) | {"curves": lines}
