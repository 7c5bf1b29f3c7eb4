"""A participant's page, assembled from what is stored in the output folder."""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hippoflow.errors import HippoflowError, MissingInputError
from hippoflow.io.measures import PART, WHOLE, Place, columns
from hippoflow.io.outputs.identity import strangers
from hippoflow.io.outputs.names import LongNames, ScanNames
from hippoflow.io.outputs.reading import find_results, parse_sidecar, read_record, read_versioned
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.nodes.core.types import SIDES
from hippoflow.report.methods import stored_paragraph
from hippoflow.report.pages import SEVERITY, write_page
from hippoflow.report.profile_plot import profile_plot
from hippoflow.report.summary import summary
from hippoflow.report.trajectory import trajectory


def write_participant_report(out_dir: Path, subject_or_stem: str) -> Path:
    """Write `sub-X.html` for all scans of `sub-X` (or `X`), or `<stem>.html` for a lone file."""
    out_dir = Path(out_dir)
    # No lock, which shared file systems may lack. Whoever renames the page last looks again
    # afterwards, so the page that stays has seen every scan.
    shown = None
    while (state := _stored_state(out_dir, subject_or_stem)) != shown:
        scans = [_scan_view(names) for names in state]
        page = next(iter(state)).report
        worst = min((scan["verdict"] for scan in scans), key=SEVERITY.__getitem__)
        series = trajectory(state)
        others = strangers([scan["record"] for scan in scans if scan["verdict"] != "fail"])
        if (others or (series and series["notes"])) and worst == "pass":
            worst = "warn"
        write_page(
            page,
            "participant.html",
            title=page.stem,
            scans=scans,
            worst=worst,
            series=series,
            strangers=others,
            summary=summary([scan["record"] for scan in scans]),
        )
        shown = state
    return page


def write_all_reports(out_dir: Path, only: Collection[str] = ()) -> list[Path]:
    """Write the page of every participant and lone file in an output folder, or `only` of some."""
    titles = dict.fromkeys(names.report.stem for names in find_results(out_dir))
    return [
        write_participant_report(out_dir, title) for title in titles if not only or title in only
    ]


def write_reports_of(scans: Iterable[ScanNames]) -> None:
    """Write each page that shows one of these finished scans, once."""
    for page in sorted({names.report for names in scans if names.sidecar.exists()}):
        write_participant_report(page.parent, page.stem)


def _stored_state(out_dir: Path, name: str) -> dict[ScanNames, list[Any]]:
    """The scans on a page, with stamps that change whenever their files do."""
    lone = ScanNames(out_dir, "", name)
    scans = find_results(out_dir, name if name.startswith("sub-") else f"sub-{name}")
    if lone.sidecar.exists() or lone.failure.exists() or lone.figures.exists():
        scans = [lone, *(names for names in scans if names.report == lone.report)]
    if not scans:
        raise MissingInputError(f"{out_dir} has no results for {name}. Segment its scans first.")
    return {names: [_stamp(path) for path in _shown_files(names)] for names in scans}


def _shown_files(names: ScanNames) -> tuple[Path, ...]:
    added = (names.correction, names.correction_figures, LongNames(names).sidecar)
    return (
        names.sidecar,
        names.figures,
        names.failure,
        names.profile_sidecar,
        names.context,
        *added,
    )


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def _scan_view(names: ScanNames) -> dict[str, Any]:
    record, figures = read_record(names), {}
    with suppress(HippoflowError):
        figures = read_versioned(names.figures)
        if not (names.sidecar.exists() or names.failure.exists()):
            record = ScanRecord(names, parse_sidecar(figures.get("Sidecar", {})))
    view = {"name": names.prefix, "verdict": record.quality.verdict, "record": record}
    if (result := record.result) is None:
        return view
    long = {"Methods": record.longitudinal.methods} if record.longitudinal else None
    methods = stored_paragraph({**result.stored, "Manual": record.edited}, long)
    values = record.values
    return view | {
        # Pictures of another run would vouch for a segmentation that they do not show.
        "figures": figures if shows_result(figures, result.stored) else None,
        "edit_figures": edit_figures(record),
        "profile": profile_plot(record),
        "whole": [values[WHOLE.column(side)] for side in SIDES],
        "automatic": [result.volumes.get(WHOLE.column(side)) for side in SIDES],
        "parts": {
            name: [values.get(PART.column(side, part)) for side in SIDES]
            for name, part in zip(result.part_names, result.parts, strict=False)
        },
        "others": [
            (column, values.get(column.name))
            for column in columns()
            if column.measure.heading
            and column.measure.place not in (None, Place.PERSON)
            and column.measure is not WHOLE
        ],
        "samples": _sample_views(record),
        "methods": methods,
        "references": list(dict.fromkeys(r for m in methods for r in m.get("References", []))),
    }


def _sample_views(record: ScanRecord) -> list[dict[str, Any]]:
    regions, stored = ("Hippocampus", *record.automatic.part_names), record.automatic.stored
    return [
        {
            "name": name,
            "source": stored["Samples"][name].get("Source"),
            "as_given": image.means and not stored["Samples"][name].get("Alignment"),
            "missing_because": image.missing_because,
            "rows": [
                (region, *([of(side, n) for side in SIDES] for of in (image.mean, image.relative)))
                for n, region in enumerate(regions if image.means else ())
            ],
        }
        for name, image in record.samples.items()
    ]


def shows_result(figures: dict[str, Any], sidecar: Mapping[str, Any]) -> bool:
    """Whether the pictures are of this result. Their copy of the sidecar is without its images."""
    of_images = ("ImageChecksums", "PartVoxels")
    return figures.get("Sidecar") == {k: v for k, v in sidecar.items() if k not in of_images}


def edit_figures(record: ScanRecord) -> dict[str, Any] | None:
    """Return the stored pictures of a scan's correction, unless they are of an earlier one."""
    with suppress(HippoflowError):
        figures = read_versioned(record.names.correction_figures)
        if record.edited and figures.get("Of") == record.correction_key:
            return figures
    return None
