"""The files that are measured from a scan's frames: its profile and, on request, its surfaces.

They describe the outline that counts. One code path writes them for a new result, after a
correction by hand, and when that correction is gone.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hippoflow.io.images.gifti import write_surface, write_vertex_values
from hippoflow.io.images.scans import read_labels
from hippoflow.io.measures import WHOLE
from hippoflow.io.outputs.automatic_labels import AutomaticLabels
from hippoflow.io.outputs.corrections import corrected_labels
from hippoflow.io.outputs.frames import read_frames, write_frames
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.profiles import outline_key
from hippoflow.io.outputs.records import FORMAT_VERSION, Correction, ScanRecord
from hippoflow.io.tables import write_json, write_table
from hippoflow.nodes.core.types import ScanResult, Side, Volume
from hippoflow.nodes.measure.labelling import WHOLE_LABEL
from hippoflow.nodes.shape.centreline import LEAST_MM3, has_axis
from hippoflow.nodes.shape.frame import Frame, frame_of, with_correction
from hippoflow.nodes.shape.profile import PLACES, profile
from hippoflow.nodes.shape.surface import surface

Outlines = Mapping[Side, tuple[Frame, Volume]]
"""Each side's frame, and how much of each of its voxels is hippocampus."""
Staged = Callable[[Path], Path]

_COLUMNS: dict[str, dict[str, Any]] = {
    "side": {
        "Description": "Which hippocampus.",
        "Levels": {"left": "The participant's left.", "right": "The participant's right."},
    },
    "position": {
        "Description": f"One of {PLACES} equal stretches of the hippocampus's own curved axis, from "
        f"1 at the tip of the head to {PLACES} at the tip of the tail."
    },
    "length_mm": {"Description": "The length of that stretch.", "Units": "mm"},
    "area_mm2": {
        "Description": "The mean area across the axis there. Lengths times areas add up to the "
        "volume.",
        "Units": "mm^2",
    },
}


def write_new_shapes(
    result: ScanResult, names: ScanNames, staged: Staged, *, surfaces: bool
) -> None:
    """Write a new result's frames, and what is measured from them as they are stored."""
    frames = {side: frame_of(found, result.calibrated) for side, found in result.sides.items()}
    write_frames(stored := staged(names.frames), frames)
    outlines = {side: (frame, frame.inside) for side, frame in read_frames(stored).items()}
    _write(outlines, None, names, staged, surfaces=surfaces)


def write_shapes_again(record: ScanRecord, staged: Staged, *, surfaces: bool) -> None:
    """Write a stored result's shapes from its frames, with any correction laid over them."""
    names, correction = record.names, record.correction
    frames = read_frames(names.frames)
    outlines = {side: (frame, frame.inside) for side, frame in frames.items()}
    if correction and correction.redrawn:
        automatic = AutomaticLabels(names, record.automatic)
        drawn = read_labels(corrected_labels(names), automatic.grid)
        before = np.zeros_like(drawn) if automatic.whole is None else automatic.whole
        for side in correction.redrawn:
            label, volume = WHOLE_LABEL[side], record.volumes[WHOLE.column(side)]
            outlines[side] = with_correction(
                frames[side], drawn == label, before == label, automatic.grid.affine, volume
            )
    _write(outlines, correction, names, staged, surfaces=surfaces)


def _write(
    outlines: Outlines,
    correction: Correction | None,
    names: ScanNames,
    staged: Staged,
    *,
    surfaces: bool,
) -> None:
    """The sidecar is staged first, so it appears last and marks the set as whole."""
    measurable = {side: outline for side, outline in outlines.items() if has_axis(*outline)}
    redrawn = correction.redrawn if correction else []
    about = {
        "FormatVersion": FORMAT_VERSION,
        "Description": "The hippocampus along its length. Any surfaces are of the same outline.",
        "Manual": bool(redrawn),
        "Outline": outline_key(correction),
        "Sides": {side: "correction" if side in redrawn else "automatic" for side in measurable},
        "Notes": [
            f"The {side} hippocampus is under {LEAST_MM3:.0f} mm³, and has no profile or surface."
            for side in outlines
            if side not in measurable
        ],
    }
    write_json(staged(names.profile_sidecar), about | _COLUMNS)
    rows = [row for side, outline in measurable.items() for row in _rows(side, *outline)]
    write_table(staged(names.profile), rows, list(_COLUMNS))
    for side, outline in measurable.items() if surfaces else ():
        mesh = surface(*outline)
        write_surface(staged(names.surface(side)), side, mesh.vertices, mesh.faces)
        write_vertex_values(staged(names.surface_size(side)), side, mesh.size_mm, "size_mm")


def _rows(side: Side, frame: Frame, inside: Volume) -> list[dict[str, Any]]:
    found = profile(frame, inside)
    return [
        {
            "side": side,
            "position": place + 1,
            "length_mm": round(float(found.length_mm[place]), 4),
            "area_mm2": round(float(found.area_mm2[place]), 2),
        }
        for place in range(PLACES)
    ]
