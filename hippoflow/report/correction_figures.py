"""The pictures of a correction by hand, drawn from the scan and the label images alone."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from hippoflow.errors import HippoflowError
from hippoflow.io.files import atomic_path
from hippoflow.io.images.scans import Grid, read_labels, read_scan
from hippoflow.io.outputs.automatic_labels import AutomaticLabels
from hippoflow.io.outputs.checksums import is_scan_of
from hippoflow.io.outputs.corrections import corrected_labels
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.nodes.core.types import Mask, Volume
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.report.drawing import encode
from hippoflow.report.side_views import SideView, thumbnail

_MARGIN_MM = 8
_PIXELS_PER_MM = 4


def draw_correction(record: ScanRecord, scan: Path | None) -> dict[str, Any]:
    """Write the corrected thumbnail, and return the slices. Without the scan they are on black."""
    names, result = record.names, record.automatic
    automatic = AutomaticLabels(names, result)
    grid, image = automatic.grid, None
    corrected = read_labels(corrected_labels(names), grid)
    before = corrected if automatic.whole is None else automatic.whole
    with suppress(HippoflowError):
        if scan and is_scan_of(names, result, scan) is not False:
            image = read_scan(scan).image.data
    views, sides = [], {}
    for side in result.sides:
        old = before == WHOLE_LABEL[side]
        new = corrected == WHOLE_LABEL[side] if side in record.drawn else old
        if not (old | new).any():
            continue
        grey, (was, now) = _upright(grid, image, [old, new])
        views.append(view := SideView(side, grey, now[None], now, {}, np.ones(3)))
        changed = (was > 0.5) != (now > 0.5)
        through = SideView(side, grey, now[None], changed if changed.any() else now, {}, np.ones(3))
        contours = {"automatic": was, f"outline {side}": now}
        cuts = view.cuts(1, 3) + [cut for axis in (1, 0, 2) for cut in through.cuts(axis, 1)]
        sides[side] = {"edits": [cut.tile(grey, contours, _PIXELS_PER_MM) for cut in cuts]}
    if views:
        with atomic_path(names.corrected_thumbnail) as temporary:
            temporary.write_bytes(encode(thumbnail(views)))
    return {"Sides": sides, "WithScan": image is not None}


def _upright(grid: Grid, image: Volume | None, masks: list[Mask]) -> tuple[Volume, list[Volume]]:
    """The surroundings of the masks in 1 mm voxels, with axes that point right, forward and up."""
    points = apply_affine(grid.affine, np.argwhere(np.logical_or.reduce(masks)))
    corner = points.min(axis=0) - _MARGIN_MM
    shape = tuple(np.ceil(points.max(axis=0) + _MARGIN_MM - corner).astype(int))
    to_scan = np.linalg.inv(grid.affine) @ from_matvec(np.eye(3), corner)

    def sampled(values: Volume) -> Volume:
        return ndimage.affine_transform(values, to_scan, 0, shape, np.float32, order=1)

    grey = np.zeros(shape, np.float32) if image is None else sampled(image)
    darkest, brightest = np.percentile(grey, [1, 99])
    grey = (grey - darkest) / (1.1 * (brightest - darkest) or 1)
    return grey, [sampled(mask.view(np.uint8)) for mask in masks]
