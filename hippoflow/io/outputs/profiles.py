"""What a scan's stored profile says, and which outline it describes. Nothing here changes a file."""

import os
from contextlib import suppress
from dataclasses import dataclass

from hippoflow.errors import HippoflowError
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import checksum, read_versioned
from hippoflow.io.outputs.records import Correction


@dataclass(frozen=True)
class Shapes:
    """The state of a scan's profile and surfaces."""

    outline: str | None
    """The `outline_key` that they were written for, or None if their files are not whole."""
    has_surfaces: bool = False

    def describe(self, correction: Correction | None) -> bool:
        """Return whether they are of the outline that counts, given the scan's correction."""
        return self.outline == outline_key(correction)


def outline_key(correction: Correction | None) -> str:
    """Return a word that changes whenever a correction changes the outline."""
    if correction is None or not correction.redrawn:
        return "automatic"
    drawings = {kind: drawing.voxels for kind, drawing in correction.drawings.items()}
    volumes = {side: dict(correction.edits[side].volumes) for side in correction.redrawn}
    return checksum([correction.result, drawings, volumes])


def find_shapes(names: ScanNames) -> Shapes | None:
    """Return the state of a scan's profile and surfaces, or None if it can have neither."""
    with suppress(HippoflowError, KeyError):
        stored = read_versioned(names.profile_sidecar)
        files = (
            name(side) for side in stored["Sides"] for name in (names.surface, names.surface_size)
        )
        outline = stored["Outline"] if os.path.lexists(names.profile) else None
        return Shapes(outline, all(map(os.path.lexists, files)))
    return Shapes(None) if names.frames.is_file() else None
