"""A box as another scanner would have given it, so that a library learns to measure the same brain alike.

The changes are made to raw intensities. The box is then scaled and warped to the template anew, so
every later step meets them as it would in a real scan.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from hippoflow.nodes.core.axis import CORE_REACH
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Box, Volume
from hippoflow.nodes.learn.enhancement import enhance
from hippoflow.nodes.prepare.box import with_intensities

_RESOLUTIONS = ("same", "blurred", "coarse", "axial", "same", "slices")
_ENHANCED_ONE_IN = 5
"""Both go round with the seed, so that a few simulations in a row hold every kind."""


def simulate_scanner(box: Box, parts: Volume, template: Template, seed: int) -> Box:
    """Return the box with another contrast, receive field, resolution and noise, and at times an agent."""
    rng = np.random.default_rng([seed, 1])
    enhanced = seed % _ENHANCED_ONE_IN == 0
    image = box.image
    # The sequences that are used with a contrast agent tell grey from white less well.
    if rng.random() < (0.75 if enhanced else 0.4):
        image = _other_tissue_contrast(image, rng.uniform(-0.3, 0.7) + 0.5 * enhanced)
    darkest = np.percentile(image[box.valid & (box.axis_distance < CORE_REACH + 2)], 0.5)
    black = min(float(darkest), -0.8) - rng.uniform(0.1, 0.6)
    if enhanced:
        image = enhance(replace(box, image=image), parts.sum(axis=0), black, rng)
    raw = np.maximum(image - black, 0) / (1 - black)  # white matter is 1
    if rng.random() < 0.4:
        raw = raw * _receive_field(raw.shape, rng)
    kind = _RESOLUTIONS[seed % len(_RESOLUTIONS)]
    raw = _point_spread(raw, box.spacing, kind, rng)
    if rng.random() < (0.75 if enhanced else 0.15):
        raw = raw + _mottle(raw.shape, box.spacing, rng) / (1 - black)
    voxel = _voxel_size(kind, box.spacing, rng)
    noise = (
        0.3 / (1 - black) * rng.random() * (rng.random() < 0.45) * (1 if kind == "same" else 0.6)
    )
    gamma = np.exp(rng.uniform(-0.65, 0.65) * (rng.random() < 0.5))
    raw = _acquired(raw, voxel / box.spacing, noise, gamma, rng)
    made = with_intensities(box, raw.astype(np.float32), template)
    return replace(made, measures=made.measures | {"voxel_mm": float(voxel.max())})


def _other_tissue_contrast(image: Volume, log_stretch: float) -> Volume:
    """CSF nearer to grey matter, or further, for the same step from grey to white."""
    darker = np.logaddexp(0, -5 * (image + 0.25)) / 5
    return image - darker * np.expm1(log_stretch)


def _receive_field(shape: tuple[int, ...], rng: np.random.Generator) -> Volume:
    """What a bias correction may leave within one box."""
    position = (grid_points(shape) - np.reshape(shape, (3, 1, 1, 1)) / 2) / 25
    slope, bend = rng.normal(0, [[0.05], [0.025]], (2, 3))
    return np.exp(np.tensordot(slope, position, 1) + np.tensordot(bend, position**2, 1))


def _mottle(shape: tuple[int, ...], spacing: Volume, rng: np.random.Generator) -> Volume:
    """Noise with a grain, as from motion, flow or an earlier interpolation."""
    grain = rng.uniform(0.5, 1.3) * np.exp(rng.normal(0, 0.3, 3))
    field = smooth(rng.standard_normal(shape, np.float32), grain / spacing)
    return field * (rng.uniform(0.05, 0.28) / field[2:-2, 2:-2, 2:-2].std())


def _point_spread(raw: Volume, spacing: Volume, kind: str, rng: np.random.Generator) -> Volume:
    if kind == "blurred":
        return smooth(raw, rng.uniform(0.5, 1.55) * np.exp(rng.normal(0, 0.15, 3)) / spacing)
    chance = rng.random()
    if chance < (0.5 if kind == "same" else 0.7):
        return smooth(raw, rng.uniform(0.3, 1.0) * np.exp(rng.normal(0, 0.15, 3)) / spacing)
    if chance < 0.7 and kind == "same":  # a library's own scans may be the blurred ones
        return np.maximum(raw + rng.uniform(0.4, 1.4) * (raw - smooth(raw, 0.8 / spacing)), 0)
    return raw


def _voxel_size(kind: str, spacing: Volume, rng: np.random.Generator) -> Volume:
    if kind == "coarse":
        return np.maximum(spacing, rng.uniform(1.25, 2.6))
    if kind in ("axial", "slices"):
        axis = 2 if kind == "axial" else rng.integers(2)
        return np.where(np.arange(3) == axis, rng.uniform(1.5, 3.8), spacing)
    return spacing


def _acquired(
    raw: Volume, steps: Volume, noise: float, gamma: float, rng: np.random.Generator
) -> Volume:
    """Averaged over voxels of `steps` times the size, given Rician noise, and interpolated back."""
    order = 1 if rng.random() < 0.25 else 3  # ours is cubic; an earlier tool's may have been linear
    ways = [
        _there_and_back(length, step, rng.random(), order) if step > 1 else None
        for length, step in zip(raw.shape, steps, strict=True)
    ]

    def along_axes(volume: Volume, direction: int) -> Volume:
        for axis, way in enumerate(ways):
            if way:
                volume = np.moveaxis(np.tensordot(way[direction], volume, (1, axis)), 0, axis)
        return volume

    coarse = along_axes(raw, 0)
    if noise:
        real, imaginary = noise * rng.standard_normal((2, *coarse.shape), np.float32)
        coarse = np.hypot(coarse + real, imaginary)
    return along_axes(np.maximum(coarse, 0) ** gamma, 1)


def _there_and_back(length: int, step: float, phase: float, order: int) -> tuple[Volume, Volume]:
    """The matrix that averages fine voxels into thick ones, and the one that interpolates back."""
    centres = (np.arange(int(length / step) + 2) - phase) * step
    fine = np.arange(length)
    apart = np.abs(np.clip(centres, 0, length - 1)[:, None] - fine)
    there = np.clip((step + 1) / 2 - apart, 0, 1)
    where = np.meshgrid(fine / step + phase, np.arange(len(centres)), indexing="ij")
    back = ndimage.map_coordinates(np.eye(len(centres)), where, order=order, mode="nearest")
    return there / there.sum(axis=1, keepdims=True), back
