"""Reading an output folder into records. Nothing here changes it."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from hippoflow.errors import DataError, HippoflowError
from hippoflow.io.measures import columns
from hippoflow.io.norms.calibration import MALFORMED, parse_level
from hippoflow.io.norms.context import Context, parse_context
from hippoflow.io.outputs.names import (
    FAILURE_ENDING,
    SIDECAR_ENDING,
    LongNames,
    ScanNames,
    natural_key,
)
from hippoflow.io.outputs.older_formats import first_correction, with_present_columns
from hippoflow.io.outputs.records import (
    CORRECTION_VERSION,
    FORMAT_VERSION,
    Basis,
    Correction,
    Drawing,
    Failure,
    Longitudinal,
    MeasuredVisit,
    Recipe,
    Result,
    ScanRecord,
    SideEdit,
)
from hippoflow.io.sampled_means import SampledImage
from hippoflow.io.spelling import as_listed
from hippoflow.io.tables import read_json
from hippoflow.nodes.core.types import CONTRASTS, Quality
from hippoflow.nodes.measure.labelling import part_keys

_Stored = TypeVar("_Stored")


def read_record(names: ScanNames) -> ScanRecord:
    """Return what is stored of one scan. Damaged files count as a failure, so that none goes unseen.

    A correction is as it was last measured: `hippoflow.report.update.update_scan` measures anew.
    """
    try:
        if names.failure.exists():
            stored = read_versioned(names.failure)
            failure = Failure(
                Node=stored.get("Node"), Cause=str(stored.get("Cause")), Log=stored.get("Log")
            )
            return ScanRecord(names, None, failure)
        result = parse_sidecar(read_versioned(names.sidecar), names.sidecar)
    except HippoflowError as error:
        return ScanRecord(names, None, Failure(Node=None, Cause=str(error), Log=None))
    correction, long = read_correction(names, result), read_longitudinal(names)
    return ScanRecord(
        names,
        result,
        correction=correction if correction and correction.result == result.key else None,
        longitudinal=long if long and not changed_visits(long) else None,
        context=read_context(names),
    )


def read_context(names: ScanNames) -> Context:
    """Return what the latest run was told about a scan."""
    return _if_usable(names.context, lambda path: parse_context(read_json(path))) or Context()


def read_versioned(path: Path) -> dict[str, Any]:
    """Return a JSON file of hippoflow's, or refuse it if its format is not this release's."""
    content = read_json(path)
    version = content.get("FormatVersion") if isinstance(content, dict) else None
    if version != FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, and this hippoflow reads {FORMAT_VERSION}. "
            "Use the release that wrote it, or segment the scan again."
        )
    return content


def read_result(names: ScanNames) -> Result | None:
    """Return a scan's automatic result, or None if it has no sidecar that can be used."""
    return _if_usable(names.sidecar, lambda path: parse_sidecar(read_versioned(path), path))


def parse_sidecar(sidecar: Mapping[str, Any], path: Path | str = "The sidecar") -> Result:
    """Return the result that a sidecar of any release describes, whatever the order of its keys."""
    with suppress(*MALFORMED):
        quality, icv = sidecar["QualityControl"], sidecar["IntracranialVolume"]
        library, scan = sidecar.get("Library") or {}, sidecar.get("SourceChecksums") or {}
        part_names = tuple(sidecar.get("Parts") or ())
        volumes = with_present_columns(sidecar["Volumes"], part_names)
        order = [column.name for column in columns(part_keys(part_names)) if column.name in volumes]
        numbers = (icv, quality["PredictedDice"], *volumes.values())
        if (
            quality["Verdict"] in ("pass", "warn", "fail")
            and sidecar.get("Contrast", "T1w") in CONTRASTS
            and isinstance(quality["Reasons"], list)
            and all(isinstance(number, int | float | None) for number in numbers)
        ):
            return Result(
                key=checksum(sidecar),
                recipe=Recipe(
                    release=sidecar.get("Version"),
                    workflow=sidecar.get("Workflow"),
                    parameters=checksum(_given(sidecar.get("Parameters"))),
                    library=library.get("Name"),
                    library_checksum=library.get("Checksum"),
                ),
                scan=Path(as_listed(str(sidecar.get("Source")))),
                scan_file=scan.get("File"),
                scan_voxels=scan.get("Voxels"),
                part_names=part_names,
                volumes={name: volumes[name] for name in (*order, *volumes)},
                from_probabilities=sidecar.get("VolumesFrom") == "probabilities",
                icv_mm3=icv,
                icv_method=sidecar.get("IntracranialVolumeMethod", "affine") if icv else None,
                icv_note=sidecar.get("IntracranialVolumeNote"),
                quality=Quality(
                    quality["Verdict"],
                    tuple(quality["Reasons"]),
                    quality["PredictedDice"],
                    quality.get("Measures") or {},
                    tuple(quality.get("Notes") or ()),
                ),
                image_checksums=sidecar.get("ImageChecksums"),
                part_voxels=sidecar.get("PartVoxels"),
                stored=sidecar,
                contrast=sidecar.get("Contrast", "T1w"),
                samples={
                    name: SampledImage.from_sidecar(name, entry)
                    for name, entry in sidecar.get("Samples", {}).items()
                },
                level=parse_level(sidecar["Level"]) if sidecar.get("Level") else None,
            )
    raise DataError(f"{path} lacks its volumes or its verdict. Segment the scan again.")


def read_correction(names: ScanNames, result: Result) -> Correction | None:
    """Return a scan's correction as it was last measured, even if against an earlier result."""

    def parse(path: Path) -> Correction | None:
        stored = read_json(path)
        if stored["FormatVersion"] != CORRECTION_VERSION:
            return first_correction(stored, result) if stored["FormatVersion"] == 1 else None
        own = stored["Correction"]
        return Correction(
            **own
            | {key: tuple(own[key]) for key in own if isinstance(own[key], list)}
            | {
                "drawings": {kind: Drawing(**one) for kind, one in own["drawings"].items()},
                "bases": {
                    side: Basis(
                        Recipe(**one["recipe"]),
                        one["volume_mm3"],
                        {name: tuple(sizes) for name, sizes in one["parts"].items()},
                    )
                    for side, one in own["bases"].items()
                },
                "edits": {side: SideEdit(**one) for side, one in own["edits"].items()},
            }
        )

    return _if_usable(names.correction, parse)


def read_longitudinal(names: ScanNames) -> Longitudinal | None:
    """Return what `--longitudinal` stored of a visit, whether or not it still holds."""

    def visit(entry: Mapping[str, Any]) -> MeasuredVisit:
        folder, name = Path(as_listed(entry["Folder"])), as_listed(entry["Name"])
        if (folder / name).is_absolute() or ".." in (folder / name).parts:
            raise ValueError("The visit lies outside the output folder.")
        own = ScanNames(names.out_dir, folder, name)
        correction, unlike = entry.get("Correction"), entry.get("Unlike")
        return MeasuredVisit(own, entry.get("Years"), entry["Result"], correction, unlike)

    def parse(path: Path) -> Longitudinal:
        stored = read_versioned(path)
        return Longitudinal(
            volumes=dict(stored["Volumes"]),
            notes=tuple(stored["Notes"]),
            visits=tuple(map(visit, stored["Visits"])),
            left_out=stored.get("LeftOut", {}),
            methods=stored.get("Methods"),
        )

    return _if_usable(LongNames(names).sidecar, parse)


def visit_key(sidecar: Mapping[str, Any]) -> str:
    """Return what a longitudinal result keeps of a visit's own, to tell later whether it holds."""
    return checksum([sidecar.get(name) for name in ("Library", "Parameters", "Volumes")])


def changed_visits(long: Longitudinal) -> list[str]:
    """Return the names of the visits whose results are no longer those that it was made from."""
    return [
        visit.names.prefix
        for visit in long.visits
        if _if_usable(visit.names.sidecar, lambda path: visit_key(read_json(path))) != visit.result
    ]


def edit_key(record: ScanRecord) -> str | None:
    """Return a checksum of what was drawn on a scan, or None if nothing was.

    It stays the same when the correction is only saved again.
    """
    if not (record.correction and record.drawn):
        return None
    drawings = {kind: one.voxels for kind, one in record.correction.drawings.items()}
    return checksum([drawings, {side: asdict(edit) for side, edit in record.drawn.items()}])


def newly_corrected(records: Iterable[ScanRecord]) -> list[str]:
    """Return the visits, of these scans' longitudinal results, whose corrections have changed since."""
    visits = dict.fromkeys(
        visit for one in records if one.longitudinal for visit in one.longitudinal.visits
    )
    return [
        one.names.prefix for one in visits if edit_key(read_record(one.names)) != one.correction
    ]


def find_results(out_dir: Path, subject: str | None = None) -> list[ScanNames]:
    """Return every scan that finished or failed in an output folder, or those of one `sub-X`."""
    out_dir = Path(out_dir)
    subjects = [subject] if subject else [n for n in _listing(out_dir) if n.startswith("sub-")]
    found = set() if subject else _scans_in(out_dir, "", [Path()])
    for name in subjects:
        sessions = [n for n in _listing(out_dir / name) if n.startswith("ses-")]
        found |= _scans_in(out_dir, name, [Path(name, ses, "anat") for ses in ["", *sessions]])
    return sorted(found, key=lambda names: natural_key(names.prefix))


def prefixes_in(folder: Path, ending: str) -> list[str]:
    """Return what comes before `ending` in the names of a folder's files."""
    return [name.removesuffix(ending) for name in _listing(folder) if name.endswith(ending)]


def checksum(value: Any) -> str:
    """Return a short checksum of a JSON value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _given(parameters: Any) -> Any:
    """Leave out the parameters that are unset, which an earlier release may not have had."""
    if not isinstance(parameters, dict):
        return parameters
    return {key: _given(value) for key, value in parameters.items() if value is not None}


def _if_usable(path: Path, parse: Callable[[Path], _Stored]) -> _Stored | None:
    with suppress(HippoflowError, *MALFORMED):
        return parse(path)
    return None


def _scans_in(out_dir: Path, subject: str, folders: list[Path]) -> set[ScanNames]:
    found = {
        prefix: ScanNames(out_dir, folder, prefix)
        for folder in folders
        for prefix in prefixes_in(out_dir / folder, SIDECAR_ENDING)
    }
    for prefix in prefixes_in(out_dir / subject / "figures", FAILURE_ENDING):
        session = next((part for part in prefix.split("_") if part.startswith("ses-")), "")
        folder = Path(subject, session, "anat") if subject else Path()
        found.setdefault(prefix, ScanNames(out_dir, folder, prefix))
    return set(found.values())


def _listing(folder: Path) -> list[str]:
    """Without hidden names: files that are still being written, and macOS's `._*`."""
    return [n for n in os.listdir(folder) if not n.startswith(".")] if folder.is_dir() else []
