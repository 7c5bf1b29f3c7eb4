"""Read the box round one hippocampus, in any contrast, with the network of `scripts/box_network/`."""

from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.template import Template, Weights
from hippoflow.nodes.core.types import INTENSITY_RANGE, Box, Mask, Volume
from hippoflow.nodes.prepare.network import (
    GRID_MULTIPLE,
    from_cells,
    halved,
    run_network,
    to_cells,
)

LOGIT_UNIT = 4.0
"""The network's answers for the structures are log-odds in this unit."""
_NEGLIGIBLE = 0.004
"""Smaller probabilities are none, or their haze over a whole box would add to a volume."""


@dataclass(frozen=True)
class BoxReading:
    """What the network sees in a block, on the block's grid. All is 0 where the scan has no data."""

    t1: Volume
    """A plain T1 on the scale of `Box.image`: grey matter 0 and white 1, with no contrast agent."""
    hippocampus: Volume
    """Its probability, to the built-in library's protocol."""
    ventricle: Volume
    """The probability of fluid in the temporal horn, or in the ventricle behind it."""
    plexus: Volume
    """The probability of choroid plexus."""


def read_box(raw: Volume, valid: Mask, weights: Weights) -> BoxReading:
    """Turn a block of a T1, T2, FLAIR or PD scan into a plain T1 and three structures.

    `raw` has voxels of about 1 mm and any intensity scale. Its axes are those of a `Box`, so a
    right hippocampus comes mirrored. It has the hippocampus within some 5 mm of its middle, and
    sides of about 40 to 64 voxels. `valid` is where the scan has data.
    """
    extra = -np.array(raw.shape) % GRID_MULTIPLE
    margins = [(n // 2, n - n // 2) for n in extra]
    cells = box_cells(np.pad(raw, margins), np.pad(valid, margins))
    x, y, z = (slice(low, low + n) for (low, _), n in zip(margins, raw.shape, strict=True))
    t1, *logits = from_cells(run_network(weights, cells))[:, x, y, z]
    chances = (0.5 + 0.5 * np.tanh(LOGIT_UNIT / 2 * logit) for logit in logits)
    structures = (chance * (valid & (chance > _NEGLIGIBLE)) for chance in chances)
    return BoxReading(valid * np.clip(t1, *INTENSITY_RANGE), *structures)


def reading_of(box: Box, template: Template) -> BoxReading:
    """Return what the network sees in a box. One that kept no scan, such as an atlas, shows its T1."""
    assert template.box_network, "only a template from load_template has the network"
    raw = box.image - np.float32(INTENSITY_RANGE[0] - 1) if box.raw is None else box.raw
    return read_box(raw, box.valid, template.box_network())


def box_cells(raw: Volume, valid: Mask) -> Volume:
    """Return the network's input: each cell's 8 scaled voxels, and its share that has no data."""
    unseen = halved((~valid).astype(np.float32))
    return np.concatenate([to_cells(scale_box(raw, valid)[..., None]), unseen[..., None]], axis=-1)


def scale_box(raw: Volume, valid: Mask) -> Volume:
    """Scale a block by its median and its median deviation, and give 0 where there is no data.

    Both follow the brain's tissue, however much bright fluid there is, and the zeros round a
    stripped brain do not count. Values far from the median are compressed.
    """
    values = raw[valid & (raw != 0)]
    if values.size == 0:
        return np.zeros(raw.shape, np.float32)
    median = np.median(values)
    deviation = np.median(np.abs(values - median)) or np.abs(values).max()
    scaled = 1.5 * np.arcsinh((np.where(valid, raw, median) - median) / (3 * deviation))
    return np.clip(scaled, -6, 6).astype(np.float32)
