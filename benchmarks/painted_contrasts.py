"""Crops of one hippocampus in each contrast, healthy or with a known loss.

The label maps are those that the box network never saw, but the painter is the one that trained it.
"""

import sys
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from acquisitions import shrunk
from measuring import data_folder
from scipy import optimize

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import sample
from hippoflow.nodes.core.types import Contrast, Image
from hippoflow.nodes.learn.atrophy import retreat

STATES = ("healthy", "contraction", "sclerosis", "wide horn")
LOSS = 0.3

_SHAPE = (56, 72, 64)
"""Wide enough to hold the whole hippocampus in any of the poses."""
_NOISE = 0.02
"""Of the brighter of grey and white matter."""


@cache
def painter(name: str) -> ModuleType:
    sys.path.append(str(Path(__file__).parents[1]))  # scripts/ is not installed
    return import_module(f"scripts.box_network.{name}")


@cache
def held_out(name: str) -> list[Image]:
    """Return both sides of a label map, each as a left one."""
    return painter("sources").read_map(data_folder() / "head-labels" / f"{name}.nii.gz")


def painted_crop(source: Image, contrast: Contrast, state: str, seed: int) -> tuple[Image, float]:
    """Return a scan of 1 mm voxels, and the share of its hippocampus that was lost.

    One seed gives one anatomy in all contrasts, and one set of shades in all `STATES`. A sclerotic
    hippocampus contracts, and is bright where the scan is no T1.
    """
    sources, rng = painter("sources").Sources([source], [], []), np.random.default_rng
    anatomy, lost = painter("anatomy").painted_anatomy(sources, _SHAPE, rng(seed), atrophy=0), 0.0
    if state == "wide horn":
        anatomy, lost = _with_wide_horn(anatomy, seed)
    shades = painter("scanner").shaded(
        anatomy, contrast, rng([seed, 1]), sclerosis=state == "sclerosis", enhancement=0
    )
    crop = Image(shades, np.eye(4))
    if state in ("contraction", "sclerosis"):
        crop, (lost,) = shrunk(crop, [anatomy.shares[0] > 0.5], LOSS)
    real, imaginary = _NOISE * rng([seed, 2]).standard_normal((2, *_SHAPE), "f")
    return Image(np.hypot(smooth(crop.data, 0.4) + real, imaginary), crop.affine), lost


def _with_wide_horn(anatomy: Any, seed: int) -> tuple[Any, float]:
    """The hippocampus drawn back towards its bed, with fluid where it was."""
    hippocampus = anatomy.shares[0]

    def drawn_back(depth: float) -> tuple[np.ndarray, np.ndarray]:
        return retreat(hippocampus, np.ones(3), (depth, depth), np.random.default_rng(seed))

    def lost(depth: float) -> float:
        return float(1 - sample(hippocampus, drawn_back(depth)[1]).sum() / hippocampus.sum())

    depth = optimize.brentq(lambda depth: lost(depth) - LOSS, 0, 10, xtol=0.05)
    covered, where = drawn_back(depth)
    shares = sample(anatomy.shares, where)
    gap = np.clip(1.3 * (covered - sample(covered, where)), 0, 1) * (1 - shares[0])
    shares[1:] *= 1 - gap
    shares[painter("sources").Layer.VENTRICLE] += gap
    return replace(anatomy, shares=shares), lost(depth)
