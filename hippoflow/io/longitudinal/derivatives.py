"""A visit's longitudinal labels and sidecar.

They lie apart from the visit's own results, so that either can be written without the other. They
hold while every visit that they were made from has the automatic result that it had then.
"""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hippoflow.io.images.scans import Grid, write_on_grid
from hippoflow.io.notes import some
from hippoflow.io.outputs.apply import Staged
from hippoflow.io.outputs.names import LongNames, ScanNames
from hippoflow.io.outputs.reading import find_results, read_longitudinal
from hippoflow.io.outputs.records import FORMAT_VERSION
from hippoflow.io.tables import write_json
from hippoflow.nodes.measure.labelling import ScanLabels


def stage_visit(
    staged: Staged,
    names: ScanNames,
    labels: ScanLabels,
    grid: Grid,
    sidecar: dict[str, Any],
    figures: dict[str, Any],
) -> list[Path]:
    """Write one visit's files under their `staged` names, and return the names that they will have."""
    long = LongNames(names)
    sets = [(long.sidecar, long.dseg, labels.whole, long.dseg_table, names.dseg_table)]
    if sidecar["Parts"]:
        sets += [
            (long.parts_sidecar, long.parts_dseg, labels.parts, long.parts_table, names.parts_table)
        ]
    written = [long.figures]
    for description, image, values, table, own_table in sets:
        write_json(staged(description), sidecar)
        write_on_grid(staged(image), values, grid)
        shutil.copyfile(own_table, staged(table))
        written += [description, image, table]
    write_json(staged(long.figures), {"FormatVersion": FORMAT_VERSION, **figures})
    return written


def corrections_warning(corrected: Sequence[str]) -> str:
    """Return what to tell the user of the visits that are `newly_corrected`."""
    return (
        f"The longitudinal volumes do not follow the latest corrections by hand of "
        f"{some(corrected)}. Run the participant level, or `segment`, again with --longitudinal."
    )


def measured_with(visits: Iterable[ScanNames]) -> list[ScanNames]:
    """Return the scans with longitudinal files among these, their participants' and their companions.

    Volumes from two averages of one person cannot be compared, so these are replaced together.
    """
    found = set(visits)
    for out_dir, subject in {(names.out_dir, names.subject) for names in found if names.subject}:
        found.update(find_results(out_dir, subject))
    for long in filter(None, map(read_longitudinal, list(found))):
        found.update(visit.names for visit in long.visits)
    return sorted(names for names in found if any(path.exists() for path in LongNames(names).all))
