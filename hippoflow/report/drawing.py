"""Slices as small embedded pictures, and contours as SVG paths in mm."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import contourpy
import numpy as np
import PIL.Image

from hippoflow.nodes.core.types import Volume

PLANES = ("sagittal", "coronal", "axial")
"""By the axis that each one cuts, in an array whose axes point right, forward and up."""
_EDGE_MARKS = {"sagittal": "PA", "coronal": "LR", "axial": "LR"}


@dataclass(frozen=True)
class Cut:
    """One plane through arrays whose first three axes point right, forward and up."""

    axis: int
    position: int
    spacing: Volume

    @property
    def pixel(self) -> Volume:
        """Width and height of a pixel in mm."""
        return self.spacing[np.arange(3) != self.axis]

    def of(self, volume: Volume) -> Volume:
        """Rows from the top and columns from the left, with the patient's left on the left."""
        return np.moveaxis(volume, self.axis, 0)[self.position].swapaxes(0, 1)[::-1]

    def picture(self, volume: Volume, pixels_per_mm: float) -> PIL.Image.Image:
        """Grey, or RGBA along a fourth axis, from values in 0..1."""
        values = np.clip(np.nan_to_num(self.of(volume)), 0, 1)
        width, height = np.ceil(self.pixel * values.shape[1::-1] * pixels_per_mm).astype(int)
        picture = PIL.Image.fromarray((255 * values).round().astype(np.uint8))
        return picture.resize((width, height), PIL.Image.Resampling.BICUBIC)

    def lines(self, field: Volume) -> list[Volume]:
        """The closed curves where a field crosses 0.5, in mm from the picture's top left corner."""
        plane = self.of(field)
        rows, columns = (np.flatnonzero((plane >= 0.5).any(axis)) for axis in (1, 0))
        if not rows.size:
            return []
        padded = np.zeros((len(plane) + 2, plane.shape[1] + 2))
        np.copyto(padded[1:-1, 1:-1], plane, where=np.isfinite(plane))
        near = padded[rows[0] : rows[-1] + 3, columns[0] : columns[-1] + 3]
        curves: Any = contourpy.contour_generator(z=near, line_type="Separate").lines(0.5)
        corner, pixel = (columns[0] - 0.5, rows[0] - 0.5), self.pixel
        return [(curve + corner) * pixel for curve in curves]

    def path(self, field: Volume) -> str:
        """`lines`, as the `d` of an SVG path."""
        return "".join(
            "M" + ("%.1f,%.1f " * len(curve) % tuple(curve.ravel().tolist()))[:-1] + "Z"
            for curve in self.lines(field)
        )

    def tile(
        self, grey: Volume, contours: dict[str, Volume], pixels_per_mm: float
    ) -> dict[str, Any]:
        """What the `tile` macro of the layouts draws. `contours` is keyed by CSS class."""
        width, height = self.pixel * np.delete(grey.shape, self.axis)
        return {
            "plane": PLANES[self.axis],
            "marks": _EDGE_MARKS[PLANES[self.axis]],
            "width": round(float(width), 2),
            "height": round(float(height), 2),
            "image": data_uri(encode(self.picture(grey, pixels_per_mm))),
            "contours": {name: self.path(field) for name, field in contours.items()},
        }


def encode(picture: PIL.Image.Image) -> bytes:
    """PNG if the picture has transparency, else JPEG."""
    buffer = io.BytesIO()
    if picture.mode == "RGBA":
        picture.save(buffer, "PNG", compress_level=3)
    else:
        picture.save(buffer, "JPEG", quality=85, subsampling=0)
    return buffer.getvalue()


def data_uri(encoded: bytes) -> str:
    """An address that holds the picture itself."""
    kind = "png" if encoded.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(encoded).decode()}"
