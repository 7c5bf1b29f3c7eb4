"""Carry the box network's hippocampus over to a library's own tracing protocol.

The network draws the built-in protocol. A library compares that with its tracings in the template,
and keeps the smooth shift that takes the one mean outline to the other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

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
_LOG_ODDS = np.linspace(-3, 3, 25)


@dataclass(frozen=True)
class Protocol:
    """How a library's tracings differ from the network's outlines."""

    shift: Image
    """For each place in the template, where to read the network instead, in template mm."""
    log_odds: float = 0.0
    """Added to the network's, so that its volumes match the tracings' on average."""
    dice: float = 0.0
    """The mean overlap with the tracings that it was fitted to."""


def in_protocol(hippocampus: Volume, box: Box, protocol: Protocol) -> Volume:
    """Return the network's probability of hippocampus as a library's tracers would have drawn it."""
    shift = sample_world(protocol.shift, box.warp)
    steps = np.tensordot(np.linalg.inv(box.to_template[:3, :3]).astype(np.float32), shift, 1)
    moved = sample(hippocampus, grid_points(hippocampus.shape) + steps)
    return _with_log_odds(moved, protocol.log_odds) * box.valid


def fit_protocol(atlases: Sequence[Atlas], template: Template) -> Protocol:
    """Return the shift and the log odds that make the network's outlines most like these tracings."""
    traced = [atlas.parts.sum(axis=0) * atlas.box.valid for atlas in atlases]
    drawn = [reading_of(atlas.box, template).hippocampus for atlas in atlases]
    means = np.zeros((2, *template.points.shape[1:]), np.float32)
    for atlas, *pair in zip(atlases, traced, drawn, strict=True):
        means += _in_template(atlas, np.stack(pair), template) / len(atlases)
    wanted, found = 2 * means
    start = grid_points(wanted.shape)
    shift = (register_greedy(wanted, found, start, _FIT) - start)[:, ::2, ::2, ::2]
    protocol = Protocol(Image(shift, template.box.affine @ make_affine(2.0)))

    moved = [
        in_protocol(one, atlas.box, protocol) for one, atlas in zip(drawn, atlases, strict=True)
    ]
    chances = np.concatenate([one[one > 1e-4] for one in moved])
    sizes = [_with_log_odds(chances, value).sum() for value in _LOG_ODDS]
    log_odds = float(np.interp(sum(one.sum() for one in traced), sizes, _LOG_ODDS))
    scores = [
        dice(_with_log_odds(one, log_odds) > 0.5, tracing > 0.5)
        for one, tracing in zip(moved, traced, strict=True)
    ]
    return replace(protocol, log_odds=log_odds, dice=float(np.mean(np.nan_to_num(scores))))


def _in_template(atlas: Atlas, maps: Volume, template: Template) -> Volume:
    grid = atlas.from_template.affine
    where = sample_map(
        atlas.from_template.data,
        transform(np.linalg.inv(grid), template.points),
        np.linalg.inv(atlas.box.to_template) @ grid,
    )
    return sample(maps, where)


def _with_log_odds(chance: Volume, log_odds: float) -> Volume:
    raised = chance * np.float32(np.exp(log_odds))
    return raised / (raised + 1 - chance)
