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
from hippoflow.nodes.core.types import SIDES, Affine, ScanResult, Side, Volume
from hippoflow.nodes.sample.types import Sample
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
    packed = {
        "affine": frame.affine,
        "warp": to_fixed(_resized(frame.warp, coarse)),
        "inside": to_bytes(frame.inside),
        "images": list(frame.samples),
    }
    for name, sample in frame.samples.items():
        packed |= under(f"sample.{name}", _pack_sample(sample))
    return packed


def _pack_sample(sample: Sample) -> Packed:
    """Scaled values of any unit fit in half precision. A root keeps small weights above zero."""
    sizes = np.abs(sample.values[np.abs(sample.values) > 0])
    unit, most = float(np.median(sizes)) if sizes.size else 1.0, np.finfo(np.float16).max
    return {
        "values": np.clip(sample.values / unit, -most, most).astype(np.float16),
        "unit": unit,
        "purity": to_bytes(sample.purity**0.25),
        "grey": sample.grey,
    }


def _unpack_sample(values: Mapping[str, Any], affine: Affine) -> Sample:
    shown = values["values"].astype(np.float32) * np.float32(values["unit"])
    return Sample(shown, from_bytes(values["purity"]) ** 4, affine, values["grey"])


def _unpack(side: Side, values: Mapping[str, Any]) -> Frame:
    inside = from_bytes(values["inside"])
    affine, warp = values["affine"], _resized(from_fixed(values["warp"]), inside.shape)
    samples = {
        name: _unpack_sample(taken_from(f"sample.{name}", values), affine)
        for name in values["images"]
    }
    return Frame(side, affine, warp, inside, samples)


def _resized(warp: Volume, shape: Sequence[int]) -> Volume:
    """Interpolate a map (3, x, y, z) linearly on another grid with the same corners."""
    for size in shape:  # each axis in turn goes to the end
        count = warp.shape[1]
        apart = np.abs(np.arange(count)[:, None] - np.linspace(0, count - 1, size))
        warp = np.tensordot(warp, np.maximum(1 - apart, 0).astype(np.float32), (1, 0))
    return warp
