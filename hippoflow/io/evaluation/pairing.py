"""Pairing reference tracings with the segmentations in an output folder."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from hippoflow.errors import DataError, MissingInputError, NoScanError
from hippoflow.io.bids.entities import matching_scans, parse_entities, scan_identity
from hippoflow.io.evaluation.name_clashes import NameClashes
from hippoflow.io.files import missing
from hippoflow.io.images.imagefile import image_extension, image_stem
from hippoflow.io.library.label_names import names_hippocampus, without_side
from hippoflow.io.library.listings import is_image, is_slicer_file, listed_path, read_tracing_table
from hippoflow.io.library.people import bare_label, labels_meant
from hippoflow.io.library.tracings import LabelFile, label_file, one_file_a_side
from hippoflow.io.outputs.corrections import corrected_labels
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.spelling import readable

_RESULT_ENDING = "_seg-hippocampus_dseg.nii.gz"
_LABEL_WORDS = r"labels?|dseg|a?seg|segmentation|manual|truth|gt|hipp[a-z]*"
_LABEL_ENDING = re.compile(rf"[_.-]({_LABEL_WORDS})$", re.IGNORECASE)
_ROLE_ENDINGS = re.compile(rf"([_.-]({_LABEL_WORDS}|mask|T1w?|image|img)|_0000)+$", re.IGNORECASE)


@dataclass(frozen=True)
class Pairing:
    """A tracing, and its scan's outputs if there are any."""

    scan: str
    truth: Path
    result: ScanNames | None
    files: tuple[LabelFile, ...] = ()
    """Every file of the tracing, if it is not simply `truth` for both sides."""


@dataclass(frozen=True)
class _Tracing:
    name: str
    """Says which scan it belongs to."""
    path: Path
    hemi: str = ""
    scan: Path | None = None
    """As a table gives it."""


@dataclass(frozen=True)
class Matching:
    """Every tracing, in order of scan, and the results that no tracing claimed."""

    pairings: list[Pairing]
    without_truth: list[str]


def match_truth(out_dir: Path, truth: Path) -> Matching:
    """Match a folder of label images, a table of them, or a single one, by their names."""
    results = _find_results(out_dir)
    identities = {prefix: _identity(prefix) for prefix in results}
    is_table = truth.is_file() and not image_extension(truth)
    tracings = _read_truth_table(truth, results) if is_table else _list_truth(truth)
    clashes = NameClashes(results, (one.scan for one in tracings if one.scan))
    claimed: dict[str, list[_Tracing]] = {}
    for tracing in tracings:
        name, path = tracing.name, tracing.path
        matches = clashes.results_of(tracing.scan) if tracing.scan else None
        if matches is None:
            beside = {one: _identity(stem) for one, stem in clashes.beside(path).items()}
            matches = _matches(name, beside) or _matches(name, identities)
        elif not matches:
            claimed.setdefault(readable(tracing.scan), []).append(tracing)
            continue
        if not matches and path == truth and len(results) == 1:
            # One named file and one result belong together, unless they name two participants.
            (only,) = results
            matches = [] if "sub" in parse_entities(name).keys() & parse_entities(only) else [only]
        if len(matches) > 1:
            raise DataError(
                f"{path} fits both {matches[0]} and {matches[1]}. Give it the entities of the scan "
                "that was traced, or use a table with the columns image and labels."
            )
        claimed.setdefault(matches[0] if matches else _unmatched_name(name), []).append(tracing)
    if not claimed.keys() & results.keys():
        example = f", such as {tracings[0].path.name}," if tracings else ""
        remedy = (
            "Give each row the path of its scan in the column image, or its participant_id."
            if is_table
            else "Pair them in a table with the columns image and labels."
        )
        raise NoScanError(
            f"No label image of {truth}{example} is named after a result in {out_dir}, such as "
            f"{next(iter(results))}. {remedy}"
        )
    pairings = []
    for scan, own in sorted(claimed.items()):
        files = tuple(label_file(one.path, scan, one.hemi) for one in own)
        if scan in results:
            files = one_file_a_side(scan, files, listed=is_table)
        pairings.append(Pairing(scan, files[0].path, results.get(scan), files))
    return Matching(pairings, sorted(results.keys() - claimed.keys()))


def _matches(name: str, identities: Mapping[str, frozenset[tuple[str, str]]]) -> list[str]:
    for one in (name, without_side(name)):
        if found := [one] if one in identities else matching_scans(_identity(one), identities):
            return found
    return []


def _unmatched_name(name: str) -> str:
    return _scan_name(name if "sub" in parse_entities(name) else without_side(name))


def _find_results(out_dir: Path) -> dict[str, ScanNames]:
    if not out_dir.exists():
        raise missing(out_dir)
    results: dict[str, ScanNames] = {}
    for place in ("", "sub-*/anat/", "sub-*/ses-*/anat/"):
        for path in sorted(out_dir.glob(f"{place}[!.]*{_RESULT_ENDING}")):
            prefix = path.name.removesuffix(_RESULT_ENDING)
            if (name := readable(prefix)) in results:
                raise DataError(f"{results[name].dseg} and {path} share a name. Move one away.")
            results[name] = ScanNames(out_dir, path.parent.relative_to(out_dir), prefix)
    if not results:
        raise MissingInputError(
            f"{out_dir} holds no *{_RESULT_ENDING}. Give the output folder of a finished run."
        )
    return results


def _scan_name(stem: str) -> str:
    """The name without the endings that only say what kind of file it is."""
    if "sub" in parse_entities(stem):
        kept = dict(scan_identity(stem))
        return "_".join(pair for pair in stem.split("_") if pair.split("-")[0] in kept)
    return _ROLE_ENDINGS.sub("", stem)


def _identity(stem: str) -> frozenset[tuple[str, str]]:
    if "sub" in parse_entities(stem):
        return scan_identity(stem)
    return frozenset({("name", _scan_name(stem))})


def _list_truth(truth: Path) -> list[_Tracing]:
    if not truth.exists():
        raise missing(truth)
    if corrections := [
        _Tracing(readable(names.prefix), corrected_labels(names))
        for names in find_results(truth)
        if read_record(names).edited
    ]:
        return corrections
    paths = _label_images(truth) if truth.is_dir() else [truth]
    return [_Tracing(readable(image_stem(path)), path) for path in paths]


def _read_truth_table(truth: Path, results: Collection[str]) -> list[_Tracing]:
    rows = read_tracing_table(truth, ("labels",))
    ids = _Ids(truth, rows, results)
    tracings = []
    for cells in rows:
        path = listed_path(truth.parent, cells["labels"])
        scan = listed_path(truth.parent, cells["image"]) if "image" in cells else None
        name = readable(image_stem(scan or path))
        if "participant_id" in cells and not scan:
            name = ids.scan_name(cells, name)
        tracings.append(_Tracing(name, path, cells.get("hemi", ""), scan))
    return tracings


class _Ids:
    """The ids of a table's rows, spelled as the results spell them."""

    def __init__(self, table: Path, rows: list[dict[str, str]], results: Collection[str]) -> None:
        self.table = table
        self.listed = {bare_label(row["participant_id"]) for row in rows if "participant_id" in row}
        self.sessions: dict[str, set[str]] = {}
        self.outside_bids = set()
        for result in results:
            entities = parse_entities(result)
            if "sub" in entities:
                own = self.sessions.setdefault(entities["sub"], set())
                own.update([entities["ses"]] if "ses" in entities else [])
            else:
                self.outside_bids.add(_scan_name(result))
        self.known = self.sessions.keys() | self.outside_bids

    def scan_name(self, cells: Mapping[str, str], stem: str) -> str:
        """Entities that the row lacks, such as the run, come from its label file's `stem`."""
        subject = self._spelled(bare_label(cells["participant_id"]), self.known, self.listed)
        if subject in self.outside_bids and subject not in self.sessions:
            return subject
        entities = parse_entities(stem) | {"sub": subject}
        if "session_id" in cells:
            session = bare_label(cells["session_id"], "ses")
            entities["ses"] = self._spelled(session, self.sessions.get(subject, ()), ())
        return "_".join(f"{key}-{value}" for key, value in entities.items())

    def _spelled(self, label: str, known: Collection[str], listed: Collection[str]) -> str:
        meant = labels_meant(label, known, listed)
        if len(meant) > 1:
            raise DataError(
                f"{self.table} has the id {label}, which could be {' or '.join(meant)}. Write it "
                "in full, with its sub- or ses-."
            )
        return meant[0] if meant else label


def _label_images(folder: Path) -> list[Path]:
    """Where some images are named as labels, the others are scans, tissue maps and the like."""
    stems = {
        path: without_side(image_stem(path))
        for place in ("", "sub-*/", "sub-*/anat/", "sub-*/ses-*/anat/")
        for path in sorted(folder.glob(f"{place}[!.]*"))
        if is_image(path)
    }
    masks = [path for path, stem in stems.items() if stem.endswith("_mask")]
    named = [
        path
        for path, stem in stems.items()
        if _LABEL_ENDING.search(stem)
        or is_slicer_file(path)
        or (stem.endswith("_mask") and names_hippocampus(stem))
    ]
    not_scans = [
        path
        for path, stem in stems.items()
        if not stem.endswith(("_T1w", "_T1", "_T2w", "_FLAIR", "_PDw"))
    ]
    return named or masks or not_scans or list(stems)
