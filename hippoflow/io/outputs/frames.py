"""The stored frames of one scan, from which its shape is measured again without cache or library."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hippoflow.errors import DataError
from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.io.store.compact import (
    Packed,
    from_bytes,
    from_fixed,
    taken_from,
    to_bytes,
    to_fixed,
    under,
)
from hippoflow.nodes.core.types import SIDES, ScanResult, Side, Volume
from hippoflow.nodes.shape.frame import Frame, frame_of

FORMAT_VERSION = 1
_WARP_STEP = 3
"""In voxels. The warp is smooth, so this loses about a tenth of a mm."""

Frames = Mapping[Side, Frame]


def frames_of(result: ScanResult) -> Frames:
    """Return a result's frames, rounded as in their file, so that both give the same numbers."""
    frames = (frame_of(found, result.calibrated) for found in result.sides.values())
    return {frame.side: _unpack(frame.side, _pack(frame)) for frame in frames}


def write_frames(path: Path, frames: Frames) -> None:
    """Store the frames of one scan."""
    values: Packed = {"version": FORMAT_VERSION}
    for side, frame in frames.items():
        values |= under(side, _pack(frame))
    write_bundle(path, values, compress=True)


def read_frames(path: Path) -> Frames:
    """Return the frames that `write_frames` stored."""
    values = read_bundle(path)
    if values.get("version") != FORMAT_VERSION:
        raise DataError(f"{path} is of another release of hippoflow. Segment the scan again.")
    return {side: _unpack(side, own) for side in SIDES if (own := taken_from(side, values))}


def _pack(frame: Frame) -> Packed:
    coarse = [size // _WARP_STEP + 2 for size in frame.inside.shape]
    return {
        "affine": frame.affine,
        "warp": to_fixed(_resized(frame.warp, coarse)),
        "inside": to_bytes(frame.inside),
    }


def _unpack(side: Side, values: Mapping[str, Any]) -> Frame:
    inside = from_bytes(values["inside"])
    return Frame(side, values["affine"], _resized(from_fixed(values["warp"]), inside.shape), inside)


def _resized(warp: Volume, shape: Sequence[int]) -> Volume:
    """Interpolate a map (3, x, y, z) linearly on another grid with the same corners."""
    for size in shape:  # each axis in turn goes to the end
        count = warp.shape[1]
        apart = np.abs(np.arange(count)[:, None] - np.linspace(0, count - 1, size))
        warp = np.tensordot(warp, np.maximum(1 - apart, 0).astype(np.float32), (1, 0))
    return warp
