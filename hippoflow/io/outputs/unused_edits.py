"""Work by hand that lies among the results, but that no number follows."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from hippoflow.errors import DataError, HippoflowError
from hippoflow.io.images.scans import image_extension, read_labels
from hippoflow.io.notes import Notes
from hippoflow.io.outputs.automatic_labels import AutomaticLabels
from hippoflow.io.outputs.names import EDITORS_EXTENSIONS, ScanNames, saved_images
from hippoflow.io.outputs.records import ScanRecord

_LIKE_A_RESULT = re.compile(r"(?i)(^|_)(seg-hippocampus|desc-manual)")
_KNOWN = re.compile(
    r"(?P<prefix>.+)_seg-hippocampus(Parts)?_("
    r"(desc-long_|desc-followsManual_)?dseg\.nii\.gz|label-Hipp[LR]\S*_probseg\.nii\.gz"
    rf"|(?P<manual>desc-(manual|unused\d+))_dseg({'|'.join(map(re.escape, EDITORS_EXTENSIONS))}))",
    re.DOTALL,
)
_MISNAMED = (
    "These images are not used: {}. To count as a correction, one must lie beside its result and "
    "be named like it, with _desc-manual before _dseg.nii.gz."
)
_NO_RESULT = (
    "These corrections are kept but not used, since their scans have no automatic result: {}."
)


def unused_edits(records: Sequence[ScanRecord]) -> list[str]:
    """Return warnings that name the unused work of these scans, and in their folders."""
    notes = Notes()
    for folder in dict.fromkeys(record.names.folder for record in records):
        for name in _misnamed(folder):
            notes.add(_MISNAMED, name)
    for record in records:
        names = record.names
        if record.result is None:
            for path in (*saved_images(names.manual_dseg), *saved_images(names.manual_parts)):
                notes.add(_NO_RESULT, path.name)
    return notes.sentences()


def unreadable_edits(record: ScanRecord) -> Iterator[str]:
    """Yield a warning for each label image that was changed in place, and could not be adopted."""
    if record.result is None:
        return
    automatic = AutomaticLabels(record.names, record.result)
    for path in (record.names.dseg, record.names.parts_dseg):
        with suppress(HippoflowError):
            if path.is_file() and automatic.is_intact(path) is False:
                try:
                    read_labels(path, automatic.grid)
                except DataError as error:
                    yield f"A label image was changed, but cannot serve as a correction. {error}"


def _misnamed(folder: Path) -> Iterator[str]:
    for name in sorted(os.listdir(folder)) if folder.is_dir() else ():
        if name.startswith(".") or not (_LIKE_A_RESULT.search(name) and image_extension(name)):
            continue
        known = _KNOWN.fullmatch(name)
        if not known or (known["manual"] and not _has_a_scan(folder, known["prefix"])):
            yield name


def _has_a_scan(folder: Path, prefix: str) -> bool:
    """A scan that has failed keeps the record of its source, in `figures` or in that above."""
    return ScanNames(folder, "", prefix).sidecar.exists() or any(
        ScanNames(top, "", prefix).source.exists() for top in (folder, *folder.parents[:2])
    )
