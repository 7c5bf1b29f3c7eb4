"""The group level: one table and two pages from the results in an output folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hippoflow.errors import HippoflowError, MissingInputError, UsageError
from hippoflow.io.bids.participants import Participants, read_participants
from hippoflow.io.bids.timelines import Timeline, read_timelines
from hippoflow.io.files import missing
from hippoflow.io.longitudinal.protocols import scanner_warnings
from hippoflow.io.norms.calibration import CALIBRATION_FILE
from hippoflow.io.outputs.admission import RATED, is_misfiled
from hippoflow.io.outputs.dataset import write_dataset_description
from hippoflow.io.outputs.group_shape import GroupShape, write_group_shape
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.records import FORMAT_VERSION
from hippoflow.io.tables import write_json, write_table
from hippoflow.nodes.core.types import Contrast
from hippoflow.pipelines.group.calibration import add_centiles
from hippoflow.pipelines.group.cautions import table_warnings
from hippoflow.pipelines.group.columns import Row, join_participants
from hippoflow.pipelines.group.selection import Filters, owner_of, select_results, series_of
from hippoflow.pipelines.group.table import add_ages, build_rows
from hippoflow.report.group import write_group_report
from hippoflow.report.participant import write_participant_report
from hippoflow.report.review import write_review_page


def run_group(
    bids_dir: Path | str,
    out_dir: Path | str,
    *,
    participants: Sequence[str] = (),
    group_column: str | None = None,
    include_failed: bool = False,
    sessions: Sequence[str] = (),
    filter_file: Path | str | None = None,
    covariates: Sequence[str] = (),
    reference_group: str | None = None,
    contrasts: Sequence[Contrast] = (),
) -> list[str]:
    """Write group_volumes.tsv, its dictionary, group.html and review.html, and return warnings.

    `participants` and `sessions` are labels, with or without `sub-` and `ses-`; none means all.
    With `group_column`, a column of the study's tables, the groups are compared and
    group_statistics.json is written too, with group_profile.tsv and the surfaces' maps where the
    scans have profiles and surfaces. `covariates` are columns to adjust for, and
    `reference_group` is the group against which every scan gets its z-scores, and whose level of
    the published curves is written to group_calibration.json. `contrasts` are those
    to take, the preferred one first: by default T1w in BIDS, and all after `segment`.
    """
    if group_column is None and (covariates or reference_group is not None):
        raise UsageError(
            f"{'--covariates' if covariates else '--reference-group'} needs groups. Name their "
            "column of participants.tsv or sessions.tsv with --group-column."
        )
    bids_dir, out_dir = Path(bids_dir), Path(out_dir)
    if not bids_dir.is_dir():
        raise missing(bids_dir)
    chosen = select_results(
        bids_dir, out_dir, Filters(participants, sessions, filter_file, contrasts)
    )
    scans = [record.names for record in chosen.records]
    timelines, time_warnings = _timelines(bids_dir, scans)
    table, column = _participants_table(bids_dir, list(timelines), group_column)
    rows = build_rows(chosen.records, timelines, include_failed=include_failed, contrasts=contrasts)
    add_ages(rows, timelines, table)
    warnings = chosen.warnings + table_warnings(chosen.records, rows)
    warnings += table.warnings + time_warnings

    analysis, curves, groups, shape, controls = None, {}, {}, None, None
    if column is not None:
        from hippoflow.pipelines.group.groups import split_into_groups
        from hippoflow.pipelines.group.reference import reference_first
        from hippoflow.pipelines.group.shape import compare_shapes
        from hippoflow.pipelines.group.study import analyse_study

        found = analyse_study(
            rows, table, column, covariates=covariates, reference_group=reference_group
        )
        analysis, curves = found.statistics, found.curves
        shape, doubts = compare_shapes(found.groups, found.covariates, scans)
        warnings += found.warnings + doubts
        split, _ = split_into_groups(rows, table, column)
        groups = {row["scan"]: group.name for group in split for row in group.scans}
        if reference_group is not None:
            controls = reference_first(split, column, reference_group)[0].members
    calibration, doubts = add_centiles(rows, chosen.records, controls)
    warnings += doubts

    if scans[0].subject:
        write_dataset_description(out_dir)
    _write_tables(out_dir, rows, table, analysis)
    if calibration:  # an earlier one stays, since later runs may be reading it
        write_json(out_dir / CALIBRATION_FILE, calibration.as_json())
    write_group_shape(out_dir, shape or GroupShape())
    for names in scans:
        if not names.report.exists():
            write_participant_report(out_dir, names.subject or names.prefix)
    shown = [_for_pages(row, groups.get(row["scan"])) for row in rows]
    write_group_report(
        out_dir,
        scans,
        shown,
        review=write_review_page(out_dir, chosen.records, shown),
        analysis=analysis,
        warnings=warnings,
        departed=chosen.departed,
        curves=curves,
        shape=shape,
    )
    return warnings


def _for_pages(row: Row, group: str | None) -> Row:
    """Return a row with its group, the kind of cause that leaves it out, and how it is misfiled."""
    reason = row["excluded_because"]
    cause = "misfiled" if is_misfiled(reason) else "rated" if reason == RATED else "failed"
    return row | {
        "group": group,
        "left_out": cause if row["included"] == "no" else None,
        "misfiled": reason if cause == "misfiled" else None,
    }


def _timelines(bids_dir: Path, scans: Sequence[ScanNames]) -> tuple[dict[str, Timeline], list[str]]:
    """Return each participant's timeline, and what casts doubt on a change along it."""
    sessions: dict[str, set[str]] = {}
    given = {}
    for names in scans:
        subject, session = owner_of(names)
        if series := series_of(names):
            given[subject] = Timeline(tuple(series))
        else:
            sessions.setdefault(subject, set()).add(session or "")
    timelines, warnings = read_timelines(bids_dir, sessions)
    return timelines | given, warnings + scanner_warnings(bids_dir, scans)


def _participants_table(
    bids_dir: Path, subjects: list[str], group_column: str | None
) -> tuple[Participants, str | None]:
    """Return the tables, and their spelling of the group column, which makes them essential."""
    try:
        table = read_participants(bids_dir, subjects)
    except HippoflowError as error:
        if group_column is not None:
            raise
        return Participants(warnings=[f"{error} Its columns were left out."]), None
    if group_column is None:
        return table, None
    if (column := table.column(group_column)) is None:
        path = bids_dir / "participants.tsv"
        if not (table.columns or path.exists()):
            raise MissingInputError(f"{path} does not exist. Add it, or leave out --group-column.")
        raise UsageError(table.no_column(group_column, "Give --group-column one of"))
    return table, column


def _write_tables(
    out_dir: Path, rows: Sequence[Row], table: Participants, analysis: dict[str, Any] | None
) -> None:
    joined, dictionary = join_participants(rows, table)
    write_table(out_dir / "group_volumes.tsv", joined, list(dictionary))
    write_json(out_dir / "group_volumes.json", {"FormatVersion": FORMAT_VERSION, **dictionary})
    statistics = out_dir / "group_statistics.json"
    if analysis is None:
        statistics.unlink(missing_ok=True)  # it would describe another table
    else:
        write_json(statistics, {"FormatVersion": FORMAT_VERSION, **analysis})
