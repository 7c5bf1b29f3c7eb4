"""The person's average: a box that is segmented like any other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.axis import BOX_REACH
from hippoflow.nodes.core.sampling import (
    grid_points,
    make_affine,
    sample,
    sample_map,
    sample_world,
    transform,
    within,
)
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import Affine, Box, Volume
from hippoflow.nodes.longitudinal.alignment import ROUGH, align_visits
from hippoflow.nodes.longitudinal.model import Model
from hippoflow.nodes.longitudinal.space import Patch, space_affine
from hippoflow.nodes.longitudinal.spline import sample_cubic


@dataclass(frozen=True)
class Alignment:
    """How the average was made."""

    to_space: Affine
    """From the indices of the average's box to those of the person's space."""
    parameters: Volume
    """Of the `Model`, for each visit."""


def average_visits(
    boxes: Sequence[Box], patches: Sequence[Patch], template: Template
) -> tuple[Box, Alignment]:
    """Return the mean of one side's boxes, each bent halfway to the others. One box is its own mean."""
    model = Model(patches)
    parameters = align_visits(patches, model, ROUGH)
    to_boxes = [
        np.linalg.inv(box.affine) @ patch.placement
        for box, patch in zip(boxes, patches, strict=True)
    ]
    if len(boxes) == 1:
        return boxes[0], Alignment(np.linalg.inv(to_boxes[0]), parameters)

    space_to_template = np.mean(
        [box.to_template @ to_box for box, to_box in zip(boxes, to_boxes, strict=True)], axis=0
    )
    shape, affine = _grid(space_affine() @ np.linalg.inv(space_to_template), template)
    to_space = np.linalg.inv(space_affine()) @ affine
    points = grid_points(shape, to_space)
    image, count = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    tissues, warp = np.zeros((3, *shape), np.float32), np.zeros((3, *shape), np.float32)
    for box, to_box, own in zip(boxes, to_boxes, parameters, strict=True):
        where = transform(to_box, sample_map(model.mapping(own), points, np.eye(4)))
        valid = within(box.valid.shape, where) & (sample(box.valid, where) > 0.5)
        image += valid * sample_cubic(box.image, where).clip(box.image.min(), box.image.max())
        count += valid
        tissues += sample(box.tissues, where) / len(boxes)
        warp += sample_map(box.warp, where, box.to_template) / len(boxes)
    image = np.where(count > 0, image / np.maximum(count, 1), sample_world(template.box, warp))
    measures = {
        name: float(np.mean([box.measures[name] for box in boxes]))
        for name in boxes[0].measures
        if all(name in box.measures for box in boxes)
    }
    to_template = space_to_template @ to_space
    average = Box(boxes[0].side, image, count > 0, tissues, affine, to_template, warp, measures)
    return average, Alignment(to_space, parameters)


def _grid(from_template: Affine, template: Template) -> tuple[tuple[int, ...], Affine]:
    """The 1 mm grid that holds what a scan's box does."""
    points = transform(from_template, template.points[:, template.distance < BOX_REACH])
    low, high = np.floor(points.min(axis=1)), np.ceil(points.max(axis=1))
    return tuple((high - low + 1).astype(int)), make_affine(1.0, low)
