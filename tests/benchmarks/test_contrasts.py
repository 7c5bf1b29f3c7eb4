"""The small cases of benchmarks/contrasts.py, with the bounds that are required of it."""

from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from hippoflow.io.template import load_template
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.prepare.box import cut_box


def missed(*values):
    """A case whose bound the shipped network does not reach: see docs/contrasts.md."""
    return pytest.param(
        *values, marks=pytest.mark.xfail(reason="a known limit", raises=AssertionError)
    )


@pytest.fixture(scope="module")
def contrasts(real_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
        yield import_module("contrasts")


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    return tmp_path_factory.mktemp("work")


@pytest.fixture(scope="module")
def painted(contrasts, work):
    sources = contrasts.held_out(contrasts.HELD_OUT[0])
    return cache(lambda contrast, state: contrasts.painted_volumes(sources, contrast, state, work))


@pytest.mark.parametrize("contrast", ["T2w", "FLAIR"])
def test_real_scans_give_the_t1s_result(contrasts, work, contrast):
    dice, excess = contrasts.against_t1(contrast, None, work).mean(axis=0)
    assert dice >= 0.86 and abs(excess) <= 0.06


@pytest.mark.parametrize("contrast", ["T2w", missed("FLAIR"), missed("PDw")])
def test_painted_scans_give_the_t1s_volume(painted, contrast):
    ratios = painted(contrast, "healthy")[:, 0] / painted("T1w", "healthy")[:, 0]
    assert ratios.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("contrast", "state"),
    [
        *(("T2w", "contraction"), ("T2w", "sclerosis"), ("T2w", "wide horn")),
        *(("FLAIR", "contraction"), missed("FLAIR", "sclerosis"), ("FLAIR", "wide horn")),
    ],
)
def test_a_shrunken_hippocampus_is_not_drawn_as_normal(contrasts, painted, contrast, state):
    shares = contrasts.recovered(painted(contrast, "healthy"), painted(contrast, state))
    assert 0.9 <= shares.mean() <= 1.1


@pytest.mark.parametrize("contrast", ["T1w", "FLAIR"])
@pytest.mark.parametrize("seed", [2, 3])
def test_a_hippocampus_beside_a_wide_horn_is_found_in_a_wide_crop(contrasts, contrast, seed):
    source = contrasts.held_out(contrasts.HELD_OUT[1])[seed % 2]
    centres = []
    for state in ("healthy", "wide horn"):
        crop, _ = contrasts.painted_crop(source, contrast, state, seed)
        box = cut_box(crop, "left", load_template(), None, contrast=contrast)
        centres.append(grid_points(box.valid.shape, box.affine)[:, box.axis_distance < 6].mean(1))
    assert np.linalg.norm(centres[0] - centres[1]) < 5
