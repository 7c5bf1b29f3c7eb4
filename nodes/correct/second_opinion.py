"""Join the atlases' outline with the box network's, which sees what no atlas has: fluid and plexus."""

from dataclasses import dataclass, replace

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Box, Mask, Probabilities, Volume, inside_level
from hippoflow.nodes.correct.protocol import Protocol, in_protocol
from hippoflow.nodes.measure.parts import part_shares
from hippoflow.nodes.measure.quality.box_measures import THIRDS, THIRDS_Y
from hippoflow.nodes.measure.quality.outline_measures import confidence, overlap
from hippoflow.nodes.prepare.box_network import BoxReading
from hippoflow.nodes.prepare.pieces import largest_piece

NETWORK_SHARE = 0.35
"""The network's weight in the mean, chosen by leave-one-out on the MICCAI 2012 atlases."""


@dataclass(frozen=True)
class Opinion:
    """What the network says of one box, in the terms of one library."""

    room: Volume
    """The most that each voxel can hold of hippocampus: under 1 where ventricle or plexus is likelier."""
    thirds: np.ndarray
    """Whether each voxel is level with the tail (0), the body (1) or the head (2)."""
    hippocampus: Volume | None = None
    """None if the network cannot draw the library's protocol."""


def opinion_of(reading: BoxReading, box: Box, protocol: Protocol | None) -> Opinion:
    """Return the network's opinion for a library, which without a `protocol` is only of fluid."""
    return Opinion(
        np.clip(2 * (1 - reading.ventricle - reading.plexus), 0, 1),
        np.digitize(box.warp[1], THIRDS_Y).astype(np.uint8),
        in_protocol(reading.hippocampus, box, protocol) if protocol else None,
    )


def with_opinion(found: Probabilities, opinion: Opinion) -> Probabilities:
    """Return the mean of both outlines, in one piece and clear of fluid, and how well they agreed.

    They are compared after the fluid is taken out, since an error that was mended is no doubt.
    """
    level = inside_level(found.calibrated)
    own = np.minimum(found.parts.sum(axis=0), opinion.room)
    whole, measures = own, {"confidence": confidence(own)}
    if opinion.hippocampus is not None:
        other = np.minimum(opinion.hippocampus, opinion.room)
        whole = own + np.float32(NETWORK_SHARE) * (other - own)
        first, second = own > level, other > level
        measures["second_opinion"] = overlap(first, second)
        for number, name in enumerate(THIRDS):
            third = opinion.thirds == number
            if (first | second)[third].sum() > 0.1 * (first | second).sum():
                measures[f"second_opinion_{name}"] = overlap(first & third, second & third)
    inside = whole > level
    islands = inside & ~largest_piece(inside)
    measures["islands"] = float(islands.sum() / max(inside.sum(), 1))
    whole = np.where(_with_rim(islands) & (islands | ~inside), np.float32(0), whole)
    return replace(found, parts=whole * part_shares(found.parts), measures=measures)


def _with_rim(mask: Mask) -> Mask:
    grown = mask.copy()
    if mask.any():
        block = bounds(mask, 3)
        grown[block] |= smooth(mask[block].astype(np.float32), 0.7) > 0.02
    return grown
