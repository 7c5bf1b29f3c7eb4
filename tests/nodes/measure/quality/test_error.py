import numpy as np
import pytest

from hippoflow.nodes.measure.quality.error import fit_error

CLEAN = [{"measures": {"voxel_mm": 1.0, "ripple": 0.08}}] * 10


def simulated(count, floor=0.006, per_mm=0.02, seed=0):
    """Each shift holds the floor of two scans, and what its thicker slices add."""
    rng = np.random.default_rng(seed)
    return [
        {
            "measures": {"voxel_mm": size, "ripple": 0.08},
            "volume_shift": rng.normal(0, np.hypot(2**0.5 * floor, per_mm * (size - 1))),
        }
        for size in rng.choice([1.0, 2.0, 3.0], count)
    ]


def test_the_error_follows_what_the_simulations_show():
    model = fit_error(CLEAN, simulated(4000), corrected=True)
    assert model.predict({"voxel_mm": 1.0}) == pytest.approx(0.006, rel=0.25)
    assert model.predict({"voxel_mm": 3.0}) == pytest.approx(0.04, rel=0.25)
    floor = model.predict({"voxel_mm": 1.0})
    inside = [
        abs(one["volume_shift"]) < 1.96 * np.hypot(floor, model.predict(one["measures"]))
        for one in simulated(4000, seed=1)
    ]
    assert 0.9 <= np.mean(inside) <= 0.99
    assert model.predict({"voxel_mm": 0.5}) == model.predict({"voxel_mm": 1.0})


def test_a_few_ruined_simulations_do_not_widen_every_error():
    cases = simulated(200)
    ruined = [case | {"volume_shift": -0.5} for case in cases[:4]]
    plain, spoiled = (
        fit_error(CLEAN, some, corrected=True).predict({"voxel_mm": 1.0})
        for some in (cases, cases + ruined)
    )
    assert spoiled == pytest.approx(plain, rel=0.15)


def test_a_library_that_kept_too_few_shifts_gives_no_error():
    assert fit_error(CLEAN, simulated(5), corrected=True) is None
    assert fit_error(CLEAN, simulated(600), corrected=False) is None
