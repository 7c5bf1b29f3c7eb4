"""What each network is shown, and what it should answer: two random examples a call."""

from collections.abc import Sequence

import numpy as np

from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.sampling import make_affine
from hippoflow.nodes.core.types import Volume
from hippoflow.nodes.prepare import finder, skull
from hippoflow.nodes.prepare.network import contrast_cells, halved
from scripts.locator.painter import paint
from scripts.training.heads import Head

_SIZE = 56

Example = tuple[Volume, Volume]
"""A network's input and its answers."""


def finder_examples(heads: Sequence[Head], rng: np.random.Generator) -> list[Example]:
    """Heads of any size and pose. The answers are the cranial cavity and template coordinates."""
    return [_posed(heads[k], rng) for k in rng.integers(len(heads), size=2)]


def _posed(head: Head, rng: np.random.Generator) -> Example:
    turn = rotation(np.clip(rng.normal(0, 20), -55, 55), *rng.normal(0, 11, 2))
    length = rng.uniform(0.82, 1.02) if rng.random() < 0.75 else rng.uniform(0.62, 1.1)
    pose = turn @ make_affine(length * np.exp(rng.normal(0, 0.045, 3)))
    shift = rng.normal(0, 16, 3) - (0, 0, rng.uniform(0, 90) * (rng.random() < 0.3))
    grid = make_affine(finder.SPACING, shift - finder.SPACING * _SIZE / 2)
    to_template = make_affine(1.0, (0, -20, 0)) @ np.linalg.inv(pose) @ grid
    scan = paint(head, to_template, _SIZE, rng, any_scan=True)
    inside = halved(((scan.cavity < 0) & scan.seen).astype(np.float32))
    answers = np.concatenate([inside[None], halved(scan.position) / finder.POSITION_UNIT])
    return contrast_cells(scan.image, finder.SPACING), answers


def skull_examples(heads: Sequence[Head], rng: np.random.Generator) -> list[Example]:
    """One block of a head in about the template's frame, with a full brain and an atrophied one.

    The answer to both is the same signed distance to the inner skull, in mm.
    """
    head, seed = heads[rng.integers(len(heads))], rng.integers(2**32)
    scales = np.exp(rng.normal(0, 0.035) + rng.normal(0, 0.025, 3))
    error = rotation(*rng.normal(0, 3.5, 3)) @ make_affine(scales, rng.normal(0, 2.5, 3))
    corner = (np.array(skull.SHAPE) - _SIZE) * np.clip(rng.uniform(-0.25, 1.25, 3), 0, 1)
    grid = skull.GRID @ make_affine(1.0, corner)
    full = {"shrinkage": 1 - rng.uniform(0.02, 0.07) * (rng.random() < 0.85), "erosion": 0.0}
    losses = rng.dirichlet([0.5] * 3) * rng.uniform(0.2, 1.0) * (0.075, 1.8, 5.0)
    atrophied = {"shrinkage": 0.985 + losses[0], "erosion": losses[1], "retreat": losses[2]}
    examples = []
    # The frame that the finder gives shrinks a little with the brain.
    for atrophy, frame in ((full, 0.99), (atrophied, 1.01)):
        same = np.random.default_rng(seed)
        scan = paint(head, error @ grid, _SIZE, same, any_scan=False, atrophy=atrophy)
        cells = skull.skull_inputs(scan.image, make_affine(frame) @ grid)
        examples.append((cells, halved(scan.cavity[None])))
    return examples
