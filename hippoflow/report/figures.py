"""The pictures of one scan, stored so that a report can be assembled without the work folder."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from hippoflow.io.files import atomic_path
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.records import FORMAT_VERSION
from hippoflow.io.outputs.sidecars import describe_scan
from hippoflow.io.tables import write_json
from hippoflow.nodes.core.sampling import bounds, resample
from hippoflow.nodes.core.types import (
    SIDES,
    Image,
    Mask,
    ScanResult,
    Volume,
    inside_level,
    voxel_size,
)
from hippoflow.nodes.measure.labelling import map_to_scan_grid
from hippoflow.nodes.sample.types import Sampled
from hippoflow.report.colours import PHASE_COLOURS, UNCERTAINTY_COLOUR
from hippoflow.report.drawing import Cut, data_uri, encode
from hippoflow.report.sample_figures import sample_figures
from hippoflow.report.side_views import SideView, thumbnail

_PIXELS_PER_MM = 4
_SLICES = {1: 6, 0: 3, 2: 3}  # how many across each axis, in the order shown


def write_scan_figures(
    result: ScanResult,
    names: ScanNames,
    *,
    provenance: dict[str, Any],
    samples: Mapping[str, Sampled] | None = None,
) -> list[Path]:
    """Store what the reports show of a scan."""
    level = inside_level(result.calibrated)
    views = [SideView.of(result.sides[side], level) for side in SIDES if side in result.sides]
    figures = {
        "FormatVersion": FORMAT_VERSION,
        "Sidecar": describe_scan(result, provenance),
        "Sides": {view.side: _side_tiles(view) for view in views},
        "Head": _head_tiles(result, result.head, result.brain_mask) if result.head else [],
        "Surfaces": _surfaces(result),
        "Samples": {name: sample_figures(result, one) for name, one in (samples or {}).items()},
    }
    with atomic_path(names.thumbnail) as temporary:
        temporary.write_bytes(encode(thumbnail(views)))
    write_json(names.figures, figures)
    return [names.figures, names.thumbnail]


def _side_tiles(view: SideView) -> dict[str, Any]:
    contours = {**view.part_fields(), f"outline {view.side}": view.whole}
    contours |= {"horn": view.maps["horn"]} if "horn" in view.maps else {}
    tiles = {
        "slices": [
            cut.tile(view.grey, contours, _PIXELS_PER_MM)
            for axis, count in _SLICES.items()
            for cut in view.cuts(axis, count)
        ],
        "uncertainty": _overlay_tiles(view, _uncertainty(view)),
    }
    if PHASE_COLOURS.keys() <= view.maps.keys():
        tiles["phases"] = _overlay_tiles(view, _phases(view))
    return tiles


def _overlay_tiles(view: SideView, rgba: Volume) -> list[dict[str, Any]]:
    return [
        cut.tile(view.grey, {}, _PIXELS_PER_MM)
        | {"overlay": data_uri(encode(cut.picture(rgba, _PIXELS_PER_MM / 2)))}
        for axis in _SLICES
        for cut in view.cuts(axis, 1)
    ]


def _uncertainty(view: SideView) -> Volume:
    """Opaque where the probability is 0.5, and fading to clear at 0 and 1."""
    rgba = np.empty((*view.whole.shape, 4), np.float32)
    rgba[..., :3] = np.divide(UNCERTAINTY_COLOUR, 255)
    rgba[..., 3] = 1 - np.abs(2 * view.whole - 1)
    return rgba


def _phases(view: SideView) -> Volume:
    """The phases' colours, mixed by their shares, within a voxel of the boundary."""
    band = np.zeros(view.whole.shape, bool)
    block = bounds(view.whole > 0.5, 1)
    inside = view.whole[block] > 0.5
    band[block] = ndimage.binary_dilation(inside) & ~ndimage.binary_erosion(inside)
    rgba = np.empty((*band.shape, 4), np.float32)
    shares = np.stack([view.maps[name] for name in PHASE_COLOURS], axis=-1).reshape(band.size, -1)
    rgba.reshape(-1, 4)[:, :3] = shares @ np.divide(list(PHASE_COLOURS.values()), 255, dtype="f")
    rgba[..., 3] = 0.9 * band
    return rgba


def _head_tiles(result: ScanResult, head: Image, brain: Mask | None) -> list[dict[str, Any]]:
    """The whole head, cut through the hippocampi, with the brain mask and the inner skull."""
    shape = head.data.shape
    found = {
        side: map_to_scan_grid(one.parts.sum(axis=0), one.box, shape, head.affine)
        for side, one in sorted(result.sides.items())
    }
    contours: dict[str, Volume] = {} if brain is None else {"brain": brain}
    if result.cranium and result.cranium.distance:
        contours["skull"] = 0.5 - resample(result.cranium.distance, shape, head.affine)
    contours |= {f"outline {side}": probability for side, probability in found.items()}
    tissue = head.data[brain] if brain is not None and brain.any() else head.data
    grey = head.data / (1.15 * np.nanpercentile(tissue, 99) or 1)
    middle = np.array(shape) // 2
    centres = [
        np.mean(np.unravel_index(inside, shape), axis=1) if inside.size else middle
        for inside in (np.flatnonzero(probability > 0.5) for probability in found.values())
    ]
    between = np.mean(centres, axis=0)
    planes = [(1, between[1]), (2, between[2]), *((0, centre[0]) for centre in centres)]
    spacing = voxel_size(head.affine)
    return [Cut(axis, round(at), spacing).tile(grey, contours, 1.25) for axis, at in planes]


def _surfaces(result: ScanResult) -> list[dict[str, str]]:
    """Triangles in world mm, and the part that each belongs to, as little-endian base64."""
    from skimage.measure import marching_cubes

    surfaces = []
    for side, found in result.sides.items():
        whole = np.where(found.box.valid, found.parts.sum(axis=0), 0)
        smooth = np.pad(ndimage.gaussian_filter(whole, 0.8 / found.box.spacing), 1)
        if smooth.max() <= 0.5:
            continue
        vertices, faces, _, _ = marching_cubes(smooth, 0.5, allow_degenerate=True)
        vertices -= 1
        centres = vertices[faces].mean(axis=1).T
        shares = [ndimage.map_coordinates(p, centres, order=1, mode="nearest") for p in found.parts]
        affine = found.box.affine
        arrays = {
            "vertices": (vertices @ affine[:3, :3].T + affine[:3, 3]).astype("<f4"),
            "faces": faces.astype("<u4"),
            "parts": np.argmax(shares, axis=0).astype("u1"),
        }
        packed = {name: base64.b64encode(a.tobytes()).decode() for name, a in arrays.items()}
        surfaces.append({"side": side, **packed})
    return surfaces
