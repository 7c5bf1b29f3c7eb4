"""The small cases of benchmarks/contrasts.py, with the bounds that are required of it."""

from functools import cache
from importlib import import_module
from pathlib import Path

import pytest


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
