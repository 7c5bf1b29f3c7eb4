"""A scan's profile and surfaces, read back for the group level."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from hippoflow.errors import DataError
from hippoflow.io.files import reading
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.tables import is_missing, read_table
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.nodes.shape.profile import PLACES
from hippoflow.nodes.statistics.derived import Values

_NO_MEASURES = ("side", "position", "length_mm")


def read_profiles(names: ScanNames) -> dict[tuple[str, Side], Values]:
    """Return the 40 values of each measure and side that has any. What is n/a is NaN."""
    rows = read_table(names.profile, required=_NO_MEASURES)
    found = {}
    for side in SIDES:
        own = [row for row in rows if row["side"] == side]
        if own and [row["position"] for row in own] != [str(n + 1) for n in range(PLACES)]:
            raise DataError(f"{names.profile} lacks positions 1 to {PLACES} on the {side}.")
        for measure in (name for name in (own[0] if own else ()) if name not in _NO_MEASURES):
            cells = [row[measure] for row in own]
            try:
                values = np.array([np.nan if is_missing(cell) else float(cell) for cell in cells])
            except ValueError as error:
                raise DataError(f"{names.profile} has text in its column {measure}.") from error
            if np.isfinite(values).any():
                found[measure, side] = values
    return found


def read_surface(names: ScanNames, side: Side) -> tuple[Values, NDArray[Any], Values]:
    """Return one side's vertices in world mm, its faces, and the size at each vertex."""
    vertices, faces = _arrays(names.surface(side), "pointset", "triangle")
    (size,) = _arrays(names.surface_size(side), "shape")
    if vertices.shape != (size.size, 3) or not np.isfinite([*vertices.T, size.ravel()]).all():
        raise DataError(f"{names.surface_size(side)} has no size for each vertex of its surface.")
    return vertices, faces, size.ravel()


def _arrays(path: Path, *intents: str) -> list[NDArray[Any]]:
    with reading(path):
        content = path.read_bytes()
    try:
        image = nib.GiftiImage.from_bytes(content)
        return [image.get_arrays_from_intent(intent)[0].data for intent in intents]
    except Exception as error:  # the parsers of XML, base64 and zlib each have their own
        raise DataError(f"{path} is damaged.") from error
