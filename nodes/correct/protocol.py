"""Carry the box network's hippocampus over to a library's own tracing protocol.

The network draws the built-in protocol. A library compares that with its tracings in the template,
and keeps the smooth shift that takes the one mean outline to the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import (
    grid_points,
    make_affine,
    sample,
    sample_map,
    sample_world,
    transform,
)
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Box, Image, Volume
from hippoflow.nodes.measure.metrics import dice
from hippoflow.nodes.prepare.box_network import reading_of
from hippoflow.nodes.register.atlas import Atlas
from hippoflow.nodes.register.greedy import GreedyParameters, register_greedy

LEAST_DICE = 0.8
"""A network that draws a library's tracings less well than this has no say in its outlines."""

_FIT = GreedyParameters(iterations=(10, 15))
_WIDENINGS = (-1.5, 0.0, 1.5)


@dataclass(frozen=True)
class Protocol:
    """How a library's tracings differ from the network's outlines."""

    shift: Image
    """For each place in the template, where to read the network instead, in template mm."""
    dice: float = 0.0
    """The mean overlap with the tracings that it was fitted to."""


def in_protocol(hippocampus: Volume, box: Box, protocol: Protocol) -> Volume:
    """Return the network's probability of hippocampus as a library's tracers would have drawn it."""
    shift = sample_world(protocol.shift, box.warp)
    steps = np.tensordot(np.linalg.inv(box.to_template[:3, :3]).astype(np.float32), shift, 1)
    moved = sample(hippocampus, grid_points(hippocampus.shape) + steps)
    return moved * box.valid


def fit_protocol(atlases: Sequence[Atlas], template: Template) -> Protocol:
    """Return the shift that makes the network's outlines most like these tracings, and as large."""
    traced = [atlas.parts.sum(axis=0) * atlas.box.valid for atlas in atlases]
    drawn = [reading_of(atlas.box, template).hippocampus for atlas in atlases]
    means = np.zeros((2, *template.points.shape[1:]), np.float32)
    for atlas, *pair in zip(atlases, traced, drawn, strict=True):
        means += _in_template(atlas, np.stack(pair), template) / len(atlases)
    wanted, found = 2 * means
    start = grid_points(wanted.shape)
    shift = register_greedy(wanted, found, start, _FIT) - start
    inwards = np.stack(np.gradient(smooth(wanted, 1.5)))
    inwards /= max(np.abs(inwards).max(), 1e-6)

    def widened(mm: float) -> tuple[Protocol, list[Volume]]:
        coarse = (shift + np.float32(mm) * inwards)[:, ::2, ::2, ::2]
        protocol = Protocol(Image(coarse, template.box.affine @ make_affine(2.0)))
        pairs = zip(drawn, atlases, strict=True)
        return protocol, [in_protocol(one, atlas.box, protocol) for one, atlas in pairs]

    # Raising the probabilities instead would add most where the network is unsure, as in blur.
    sizes = [sum(one.sum() for one in widened(mm)[1]) for mm in _WIDENINGS]
    protocol, moved = widened(float(np.interp(sum(one.sum() for one in traced), sizes, _WIDENINGS)))
    scores = [dice(one > 0.5, tracing > 0.5) for one, tracing in zip(moved, traced, strict=True)]
    return replace(protocol, dice=float(np.mean(np.nan_to_num(scores))))


def _in_template(atlas: Atlas, maps: Volume, template: Template) -> Volume:
    grid = atlas.from_template.affine
    where = sample_map(
        atlas.from_template.data,
        transform(np.linalg.inv(grid), template.points),
        np.linalg.inv(atlas.box.to_template) @ grid,
    )
    return sample(maps, where)
