"""Warnings that name the scans which lack a value of a sampled image."""

from collections.abc import Sequence

from hippoflow.io.notes import Notes
from hippoflow.io.outputs.records import ScanRecord


def missing_samples(records: Sequence[ScanRecord]) -> list[str]:
    """Return a sentence for each image that any of the scans has, and some lack in whole or in part."""
    found = {record.names.prefix: record.samples for record in records if record.result}
    notes = Notes()
    for name in dict.fromkeys(name for images in found.values() for name in images):
        for scan, images in found.items():
            cause = (
                images[name].missing_because if name in images else "run without --sample for it"
            )
            if cause:
                notes.add(f"Values of {name} are n/a for {{}}.", f"{scan} ({cause})", "; ")
    return notes.sentences()
