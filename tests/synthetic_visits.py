"""Visits of one made-up person, whose hippocampus is a tube in a textured template."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage
from template_boxes import plain_box, smooth_noise, tube

from hippoflow.io.template import load_template
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.axis import AXIS, distance_to_axis
from hippoflow.nodes.core.sampling import grid_points, make_affine, transform
from hippoflow.nodes.core.types import Box, Image, Probabilities
from hippoflow.nodes.longitudinal.average import average_visits
from hippoflow.nodes.longitudinal.change import measure_visits
from hippoflow.nodes.longitudinal.space import Patch, cut_patch

SHAPE = (52, 66, 62)
CENTRE = AXIS.mean(axis=0)


@dataclass(frozen=True)
class Made:
    scan: Image
    box: Box
    patch: Patch
    truth: np.ndarray
    """The probability of each part, on the grid of both the scan and the box."""


def shrunk(points, loss):
    """Where points lay before the tube, and 2 mm round it, lost that share of their volume."""
    within = np.clip((13 - distance_to_axis(points)) / 6, 0, 1)
    scale = ((1 - loss) ** (-1 / 3) - 1) * (3 * within**2 - 2 * within**3)
    return (points + scale * (points - CENTRE[:, None, None, None])).astype(np.float32)


def plexus(points):
    """A cord that lies on the upper side of the tube's body and tail."""
    above = points - np.array([0, 0, 6.0])[:, None, None, None]
    return np.exp(-((distance_to_axis(above) / 2) ** 2)) * (points[1] < CENTRE[1] + 5)


@cache
def anatomy(person):
    brain = load_template().box
    return Image(3 + brain.data + 0.2 * smooth_noise(brain.data.shape, 1.2, person), brain.affine)


@cache
def visit(
    seed,
    *,
    loss=0.0,
    blur=0.0,
    gamma=1.0,
    person=0,
    cut=0,
    shading=0.0,
    noise=0.02,
    thick=1,
    agent=0.0,
    ghosts=0.0,
):
    """The head lies anew, and where the box takes the template to lie is off by a little."""
    rng = np.random.default_rng(seed)
    middle = make_affine(1.0, -(np.array(SHAPE) - 1) / 2)
    placed = make_affine(1.0, CENTRE + rng.normal(0, 0.5, 3)) @ rotation(*rng.normal(0, 3, 3))
    points = shrunk(grid_points(SHAPE, placed @ middle), loss)
    if person:
        points += 1.8 * smooth_noise(points.shape, 6, person)
    source = anatomy(person)
    where = transform(np.linalg.inv(source.affine), points)
    data = ndimage.map_coordinates(source.data, where, order=3, mode="nearest")
    bias = np.tensordot(rng.normal(0, 0.001, 3), grid_points(SHAPE, middle), 1)
    bias += shading * smooth_noise(SHAPE, 6, seed)
    data = data * np.exp(bias) + rng.normal(0, noise, SHAPE)
    data += agent * plexus(points) + ghosts * smooth_noise(SHAPE, 2, seed + 100)
    scan = Image(100 * ndimage.gaussian_filter(data.clip(0.01), blur).astype("f") ** gamma, middle)
    scan.data[:, :cut] = 0
    error = make_affine(1.0, rng.normal(0, 0.4, 3)) @ rotation(*rng.normal(0, 1, 3))
    to_template = placed @ error @ middle
    warp = grid_points(SHAPE, to_template)
    valid, tissues = scan.data > 0, np.zeros((3, *SHAPE), np.float32)
    box = Box(plain_box().side, (data - 3).astype("f"), valid, tissues, middle, to_template, warp)
    slabs = scan.data[..., : SHAPE[2] // thick * thick].reshape(*SHAPE[:2], -1, thick).mean(axis=3)
    scan = Image(slabs, middle @ make_affine([1, 1, thick], [0, 0, (thick - 1) / 2]))
    return Made(scan, box, cut_patch(scan, box), tube(points))


@cache
def averaged(*keys):
    """Each key is a seed, or a seed and the options of `visit` as pairs."""
    made = [visit(key) if isinstance(key, int) else visit(key[0], **dict(key[1:])) for key in keys]
    boxes, patches = [one.box for one in made], [one.patch for one in made]
    return made, *average_visits(boxes, patches, load_template())


@cache
def measured(*keys, calibrated=True):
    made, average, alignment = averaged(*keys)
    boxes, patches = [one.box for one in made], [one.patch for one in made]
    found = Probabilities(tube(average.warp), calibrated)
    return measure_visits(boxes, patches, average, alignment, found)


def change(*keys):
    """From the first visit to the last, in percent."""
    measures = measured(*keys)
    return 100 * (measures[-1].volumes.sum() / measures[0].volumes.sum() - 1)
