"""Which results of an output folder belong in the group table, and whose they are."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from hippoflow.errors import HippoflowError, MissingInputError, NoScanError
from hippoflow.io.bids.contrasts import (
    in_order,
    named_contrast,
    prefix_contrast,
    scan_stem,
    suffixes_of,
)
from hippoflow.io.bids.near_misses import SCAN_NAME
from hippoflow.io.bids.presence import Presence
from hippoflow.io.bids.scans import find_scans, name_filter
from hippoflow.io.longitudinal.visits import BIDS_NAME, named_sessions
from hippoflow.io.notes import some
from hippoflow.io.outputs.checksums import is_scan_of
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.ratings import RATINGS_TABLE, rating_key, read_ratings, with_ratings
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.io.outputs.sources import Source, dataset_name, read_source, scan_in
from hippoflow.io.outputs.unused_edits import unreadable_edits, unused_edits
from hippoflow.nodes.core.types import Contrast
from hippoflow.report.update import update_scan


@dataclass(frozen=True)
class Filters:
    """The options that choose scans. Labels may lack `sub-` or `ses-`, and none means all."""

    participants: Sequence[str] = ()
    sessions: Sequence[str] = ()
    filter_file: Path | str | None = None
    contrasts: Sequence[Contrast] = ()
    """None means T1w in BIDS, and all after `segment`."""


@dataclass(frozen=True)
class Selection:
    records: list[ScanRecord]
    departed: list[str]
    """The names of the results whose scans have left the dataset."""
    warnings: list[str]


def select_results(bids_dir: Path, out_dir: Path, filters: Filters) -> Selection:
    """The results of the dataset's scans. Where there are none, those of `hippoflow segment`."""
    found = find_results(out_dir)
    if not found:
        raise MissingInputError(f"{out_dir} has no results. Run the participant level first.")
    in_bids = [names for names in found if names.subject]
    warnings = []
    if in_bids and (lone := [names.prefix for names in found if not names.subject]):
        warnings.append(
            f"These results of `hippoflow segment` are not of the dataset, and were left out: "
            f"{some(lone)}. For a table of them, give them an output folder of their own."
        )
    ratings = read_ratings(out_dir)
    if unknown := ratings.keys() - {rating_key(names.prefix) for names in found}:
        warnings.append(
            f"{RATINGS_TABLE} names scans that have no result here, so these ratings are not used: "
            f"{some(sorted(unknown))}. Name each as the column `scan` of group_volumes.tsv does."
        )
    filters = replace(filters, contrasts=filters.contrasts or (("T1w",) if in_bids else ()))
    records = with_ratings(_filtered(in_bids or found, bids_dir, out_dir, filters), ratings)
    segmented, (records, left_out) = records, _of_contrasts(records, filters.contrasts, out_dir)
    warnings += left_out
    for record in records:
        doubts = [f"{text}." for text in record.correction.doubts] if record.correction else []
        texts = (*doubts, *record.warnings, *unreadable_edits(record))
        warnings += [f"{record.names.prefix}: {text}" for text in texts]
    warnings += unused_edits(records)
    if not in_bids:
        return Selection(records, [], warnings + _unmatched_labels(records, filters))

    presence = Presence(bids_dir)
    gone = {record.names.prefix: None for record in records if _is_held(presence, record) is False}
    if gone and not any(_is_held(presence, read_record(names)) for names in in_bids):
        warnings.append(
            f"{bids_dir} holds none of the scans that {out_dir} has results for. Check that it is "
            "the right dataset. All results were kept, even any whose scan has been withdrawn."
        )
        return Selection(records, [], warnings + _unmatched_labels(records, filters))
    kept = [record for record in records if record.names.prefix not in gone]
    if not kept:
        raise NoScanError(
            f"The chosen results are of scans that have left {bids_dir}: {some(gone)}. Choose "
            "others, or run the participant level on the scans that replace them."
        )
    if gone:
        warnings.append(f"Left out, since their scans are no longer in the dataset: {some(gone)}.")
    warnings += _unmatched_labels(records, filters) + _unsegmented(bids_dir, segmented, filters)
    dataset = dataset_name(bids_dir)
    if changed := [one.names.prefix for one in kept if _has_changed(bids_dir, dataset, one)]:
        warnings.append(
            f"These scans have been changed or replaced since they were segmented: {some(changed)}. "
            f"The table has their earlier volumes. Check that {bids_dir} is the right dataset, and "
            "run the participant level again."
        )
    return Selection(kept, list(gone), warnings)


def owner_of(names: ScanNames) -> tuple[str, str | None]:
    """The participant and the session.

    A file outside BIDS is a participant of its own, unless its name begins with `sub-X` or it was
    measured as one of a person's visits. That person is named after the first visit.
    """
    if names.subject:
        return names.subject, names.session
    if series := series_of(names):
        return series[0], names.prefix
    found = BIDS_NAME.match(names.prefix)
    return (found[1], found[2]) if found else (names.prefix, None)


def series_of(names: ScanNames) -> list[str]:
    """The visits that `segment --longitudinal` was given, in order, unless named as in BIDS."""
    long = None if names.subject else read_record(names).longitudinal
    visits = [visit.names.prefix for visit in long.visits] if long else []
    return [] if len(visits) < 2 or named_sessions(visits) else visits


def _filtered(
    scans: list[ScanNames], bids_dir: Path, out_dir: Path, filters: Filters
) -> list[ScanRecord]:
    subjects, sessions = _bare(filters.participants, "sub-"), _bare(filters.sessions, "ses-")
    passes = (
        None if filters.filter_file is None else name_filter(filters.filter_file, filters.contrasts)
    )
    chosen = []
    for names in scans:
        subject, session = owner_of(names)
        if subjects and subject.removeprefix("sub-") not in subjects:
            continue
        if sessions and (session or "").removeprefix("ses-") not in sessions:
            continue
        record = update_scan(names, scan_in(bids_dir, names))
        if passes is None or passes(_file_name(record)):
            chosen.append(record)
    if not chosen:
        limits = {
            "--participant-label": subjects and f" for {some(f'sub-{one}' for one in subjects)}",
            "--session-label": sessions and f" in {some(f'ses-{one}' for one in sessions)}",
            "--bids-filter-file": passes and f" that pass {filters.filter_file}",
        }
        given = {option: str(text) for option, text in limits.items() if text}
        raise NoScanError(
            f"{out_dir} has no results{''.join(given.values())}. Check {' and '.join(given)}."
        )
    return chosen


def _contrast(record: ScanRecord) -> Contrast:
    """What the image showed. Where that is not known, the name has to do."""
    if record.result and record.quality.measures.get("understood", 1):
        return record.result.contrast
    prefix = record.names.prefix
    return prefix_contrast(prefix) if record.names.subject else named_contrast(prefix) or "T1w"


def _of_contrasts(
    records: list[ScanRecord], wanted: Sequence[Contrast], out_dir: Path
) -> tuple[list[ScanRecord], list[str]]:
    """Return the records of the `wanted` contrasts, and a warning that names any others."""
    if not (others := [one for one in records if wanted and _contrast(one) not in wanted]):
        return records, []
    listed = some(f"{one.names.prefix} ({_contrast(one)})" for one in others)
    warning = (
        f"Left out, since they are of another contrast: {listed}. To take them in, give "
        f"--contrast {' '.join([*wanted, *in_order(map(_contrast, others))])}."
    )
    if len(others) == len(records):
        raise NoScanError(f"{out_dir} has no {' or '.join(wanted)} results. {warning}")
    return [one for one in records if _contrast(one) in wanted], [warning]


def _bare(labels: Sequence[str], prefix: str) -> dict[str, None]:
    return dict.fromkeys(sorted(label.rstrip("/").removeprefix(prefix) for label in labels))


def _file_name(record: ScanRecord) -> str:
    """Of the scan that was segmented. A failure does not keep it."""
    source = record.result.scan.name if record.result else ""
    stem = scan_stem(record.names.prefix)
    is_own = source.startswith(stem.rpartition("_")[0]) and SCAN_NAME.fullmatch(source)
    return source if is_own else f"{stem}.nii.gz"


def _is_held(presence: Presence, record: ScanRecord) -> bool | None:
    suffix = _file_name(record).rpartition("_")[2].partition(".")[0]
    suffixes = (suffix,) if record.result else suffixes_of(prefix_contrast(record.names.prefix))
    return presence.holds(record.names.relative_folder, record.names.prefix, suffixes)


def _has_changed(bids_dir: Path, dataset: str | None, record: ScanRecord) -> bool:
    """A scan is read only if it was last seen elsewhere, or touched after its result was written."""
    names, result = record.names, record.result
    if not (result and result.scan_voxels):
        return False
    scan = bids_dir / names.relative_folder / _file_name(record)
    with suppress(OSError, HippoflowError):
        touched = max(scan.stat().st_ctime, scan.lstat().st_ctime)
        owner, here = read_source(names), Source.of(scan, dataset)
        is_elsewhere = owner and (owner.place, owner.dataset) != (here.place, here.dataset)
        if is_elsewhere or touched >= names.sidecar.stat().st_mtime:
            return is_scan_of(names, result, scan) is False
    return False


def _unmatched_labels(records: Sequence[ScanRecord], filters: Filters) -> list[str]:
    owners = [owner_of(record.names) for record in records]
    absent = []
    for index, (prefix, labels) in enumerate(
        {"sub-": filters.participants, "ses-": filters.sessions}.items()
    ):
        seen = {(owner[index] or "").removeprefix(prefix) for owner in owners}
        absent += [prefix + label for label in _bare(labels, prefix) if label not in seen]
    return [f"There are no results for {some(absent)}."] if absent else []


def _unsegmented(bids_dir: Path, records: Sequence[ScanRecord], filters: Filters) -> list[str]:
    """Names what the dataset holds and the table lacks: a participant, or else single scans."""
    done = {record.names.prefix for record in records}
    subjects = {str(record.names.subject) for record in records}
    folders = {path.name for path in bids_dir.glob("sub-*") if path.is_dir()}
    is_filtered = filters.participants or filters.sessions or filters.filter_file
    absent = set() if is_filtered else folders - subjects
    chosen = sorted(subjects & folders) if filters.participants else []
    with suppress(HippoflowError):  # such as a dataset whose scans are all out of reach
        for scan in find_scans(
            bids_dir,
            participants=chosen,
            sessions=filters.sessions,
            filter_file=filters.filter_file,
            validate=False,
            quiet=True,
            contrasts=filters.contrasts,
        ):
            subject = f"sub-{scan.subject}"
            if scan.prefix not in done and (subject in subjects or not filters.participants):
                absent.add(scan.prefix if subject in subjects else subject)
    return [f"There are no results for {some(sorted(absent))}."] if absent else []
