"""Reading what was drawn on a visit, for the person's average to take in."""

import numpy as np

from hippoflow.io.images.scans import read_grid, read_labels
from hippoflow.io.outputs.automatic_labels import AutomaticLabels
from hippoflow.io.outputs.corrections import corrected_labels
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.nodes.core.types import Side
from hippoflow.nodes.longitudinal.corrections import VisitEdit
from hippoflow.nodes.measure.labelling import PART_OFFSET, WHOLE_LABEL


def read_edit(record: ScanRecord, side: Side) -> VisitEdit:
    """Return the labels before and after the correction of a side that is in `record.drawn`."""
    names = record.names
    grid = read_grid(names.correction_basis)
    before = read_labels(names.correction_basis, grid) == WHOLE_LABEL[side]
    inside = read_labels(corrected_labels(names), grid) == WHOLE_LABEL[side]
    after = inside.astype(np.int16)
    if record.automatic.part_names:
        after[inside] = read_labels(names.corrected_parts, grid)[inside] - PART_OFFSET[side]
    moved = inside & record.drawn[side].divided
    if moved.any() and (parts := AutomaticLabels(names, record.automatic).parts) is not None:
        moved &= (parts != 0) & (parts != after + PART_OFFSET[side])
    return VisitEdit(before, after, moved, grid.affine)
