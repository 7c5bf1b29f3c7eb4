"""Functions that were released, and that hippoflow itself no longer calls."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

from hippoflow.io.bids.session_tables import StudyTables
from hippoflow.io.library.tracings import LabelFile, one_file_a_side
from hippoflow.io.notes import Notes
from hippoflow.io.tables import read_table
from hippoflow.nodes.core.types import SIDES
from hippoflow.pipelines.engine.settings import RunSettings


def result_files(files: Mapping[str, str]) -> tuple[str | None, list[list[str]]]:
    """Return the first arguments of `gather`, given what `run_workflow` made of `init_scan_wf`."""
    sides = []
    for side in SIDES:
        if f"boxes.{side}" in files:
            result = next(
                files[node]
                for stage in ("consult", "correct", "refine", "fuse")
                if (node := f"{side}.{stage}") in files
            )
            phases = [files[node]] if (node := f"{side}.reliability") in files else []
            sides.append([files[f"boxes.{side}"], files[f"{side}.fuse"], result, *phases])
    return files.get("boxes.fsl") or files.get("boxes.locate"), sides


def waiting(settings: RunSettings) -> RunSettings:
    """Return settings that wait for the results, which SLURMGraph would only submit."""
    return settings.waiting


def one_tracing(scan: str, paths: list[Path]) -> Path:
    """Return the one of a scan's label images that is named for the hippocampus."""
    return one_file_a_side(scan, [LabelFile(path) for path in paths], listed=False)[0].path


def read_session_times(bids_dir: Path, subject: str) -> dict[str, datetime]:
    """Return the date of each `ses-Y` that has a certain one. `read_timelines` says what is not."""
    if (path := bids_dir / subject / f"{subject}_sessions.tsv").exists():
        read_table(path, ["session_id"])  # for its error, which StudyTables would only note
    tables = StudyTables(bids_dir, [subject])
    return tables.dates(subject, tables.sessions(subject), Notes())
