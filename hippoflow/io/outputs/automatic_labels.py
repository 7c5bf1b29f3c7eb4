"""A stored result's automatic labels, recovered from its other images if they were edited."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hippoflow.errors import HippoflowError
from hippoflow.io.files import file_digest
from hippoflow.io.images.imagefile import open_image
from hippoflow.io.images.scans import Grid, read_grid, read_labels
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.older_formats import logged_checksums
from hippoflow.io.outputs.records import Result
from hippoflow.nodes.core.types import SIDES, Volume, inside_level
from hippoflow.nodes.measure.labelling import PART_OFFSET, WHOLE_LABEL


def count_labels(labels: Volume) -> dict[str, int]:
    """Return the number of voxels of each label, as a sidecar's `PartVoxels` holds them."""
    flat = labels.ravel(order="K")
    values, counts = np.unique(flat[flat != 0], return_counts=True)
    return dict(zip(map(str, values.tolist()), counts.tolist(), strict=True))


def whole_of(parts: Volume) -> Volume:
    """Return the labels 17 and 53 of an image of parts."""
    whole = np.zeros_like(parts, np.uint8)
    for side in SIDES:  # the right's labels lie above the left's
        whole[parts > PART_OFFSET[side]] = WHOLE_LABEL[side]
    return whole


@dataclass
class AutomaticLabels:
    """The label images as hippoflow wrote them. Each is read only when it is asked for."""

    names: ScanNames
    result: Result

    @cached_property
    def written(self) -> dict[Path, str]:
        """The checksum that each image had when it was written, where that is known."""
        known = self.result.image_checksums
        return logged_checksums(self.names) if known is None else self.names.by_ending(known)

    def is_intact(self, path: Path) -> bool | None:
        """Return whether an image is as it was written, or None if that was not recorded."""
        if not path.is_file():
            return False
        return file_digest(path) == self.written[path] if path in self.written else None

    @cached_property
    def grid(self) -> Grid:
        """The scan's grid, from the first image that an editor has not saved."""
        images = (
            *map(self.names.probseg, self.result.sides),
            self.names.parts_dseg,
            self.names.dseg,
        )
        trust = {True: 0, None: 1, False: 2}
        ranked = sorted(images, key=lambda path: trust[self.is_intact(path)])
        for path in ranked[:-1]:
            with suppress(HippoflowError):
                return read_grid(path)
        return read_grid(ranked[-1])

    @cached_property
    def whole(self) -> Volume | None:
        """The labels 17 (left) and 53 (right), or None if no unedited image is left to tell them."""
        dseg, parts = self.names.dseg, self.names.parts_dseg
        if self.is_intact(dseg):
            return read_labels(dseg, self.grid)
        if self.is_intact(parts):
            return whole_of(read_labels(parts, self.grid))
        with suppress(HippoflowError):
            if all(
                self.is_intact(self.names.probseg(side)) is not False for side in self.result.sides
            ):
                return self._from_probabilities()
        with suppress(HippoflowError):
            if self.is_intact(parts) is None:
                return whole_of(read_labels(parts, self.grid))
        return read_labels(dseg, self.grid) if self.is_intact(dseg) is None else None

    @cached_property
    def parts(self) -> Volume | None:
        """The labels of the parts, or None if there are none or their image was edited."""
        intact = self.is_intact(self.names.parts_dseg)
        with suppress(HippoflowError):
            parts = read_labels(self.names.parts_dseg, self.grid)
            if intact:
                return parts
            same_sizes = intact is None or count_labels(parts) == self.result.part_voxels
            if same_sizes and np.array_equal(whole_of(parts), np.asarray(self.whole)):
                return parts
        return None

    def _from_probabilities(self) -> Volume:
        """Label the probabilities by the rule of `to_scan_grid`."""
        level = inside_level(self.result.from_probabilities)
        whole = np.zeros(self.grid.shape, np.uint8, order="F")
        best = np.full(self.grid.shape, level, np.float32, order="F")
        for side in self.result.sides:
            for slices, values in open_image(self.names.probseg(side)).slabs():
                whole[:, :, slices][values > best[:, :, slices]] = WHOLE_LABEL[side]
                np.maximum(best[:, :, slices], values, out=best[:, :, slices])
        return whole
