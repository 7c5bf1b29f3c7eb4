"""One hippocampus turned upright, the planes to show of it, and its thumbnail."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import PIL.Image
import PIL.ImageDraw

from hippoflow.nodes.core.types import SideResult, Volume
from hippoflow.report.colours import SIDE_COLOURS
from hippoflow.report.drawing import Cut

_BLACK, _WHITE = -1.9, 1.8  # on the scale of Box.image
_THUMBNAIL_HEIGHT = 96


@dataclass(frozen=True)
class SideView:
    """One side's box, turned so that its axes point right, forward and up."""

    side: str
    grey: Volume
    parts: Volume
    whole: Volume
    maps: dict[str, Volume]
    spacing: Volume

    @classmethod
    def of(cls, found: SideResult, level: float) -> "SideView":
        box = found.box
        turn = np.s_[..., :: 1 if box.side == "left" else -1, :, :]
        # What was filled in from the template must not pass for the patient's anatomy.
        grey = np.where(box.valid, (box.shown - _BLACK) / (_WHITE - _BLACK), 0)
        parts = np.where(box.valid, found.parts, 0)[turn]
        maps = {name: values[turn] for name, values in found.maps.items()}
        maps |= {} if found.horn is None else {"horn": found.horn[turn]}
        # Everything is drawn at 0.5, so the level of the labels is moved there.
        whole = np.interp(parts.sum(axis=0), [0, level, 1], [0, 0.5, 1]).astype(np.float32)
        return cls(box.side, grey[turn], parts, whole, maps, box.spacing)

    @cached_property
    def _inside(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(self.whole > 0.5)

    def cuts(self, axis: int, count: int) -> list[Cut]:
        """Planes through equal shares of the hippocampus, or of the box if it is empty."""
        along = self._inside[axis] if self._inside[0].size else np.arange(self.whole.shape[axis])
        positions = np.quantile(along, (np.arange(count) + 0.5) / count)
        return [Cut(axis, round(position), self.spacing) for position in positions]

    def part_fields(self) -> dict[str, Volume]:
        """For each part, a field that exceeds 0.5 where that part wins."""
        if len(self.parts) < 2:
            return {}
        runner_up, best = np.zeros((2, *self.whole.shape), np.float32)
        for part in self.parts:
            runner_up, best = np.maximum(runner_up, np.minimum(best, part)), np.maximum(best, part)
        return {
            f"part part{index}": np.minimum(
                self.whole, 0.5 + part - np.where(part == best, runner_up, best)
            )
            for index, part in enumerate(self.parts)
        }


def thumbnail(views: list[SideView]) -> PIL.Image.Image:
    """A coronal and a sagittal slice of each side, in a strip."""
    tiles = []
    for view in views:
        for cut in view.cuts(1, 1) + view.cuts(0, 1):
            scale = 2 * _THUMBNAIL_HEIGHT / (view.grey.shape[2] * view.spacing[2])
            tile = cut.picture(view.grey, scale).convert("RGB")
            pen = PIL.ImageDraw.Draw(tile)
            for curve in cut.lines(view.whole):
                pen.line((curve * scale).ravel().tolist(), SIDE_COLOURS[view.side], width=3)
            tile = tile.reduce(2)  # which smooths the lines
            PIL.ImageDraw.Draw(tile).text((3, 1), view.side[0].upper(), "white", font_size=16)
            tiles.append(tile)
    edges = np.cumsum([0] + [tile.width + 2 for tile in tiles])
    strip = PIL.Image.new("RGB", (int(edges[-1]) - 2, _THUMBNAIL_HEIGHT))
    for tile, edge in zip(tiles, edges, strict=False):
        strip.paste(tile, (int(edge), 0))
    return strip
