import numpy as np
import pytest

from hippoflow.pipelines.group.covariates import ICV, Covariate
from hippoflow.pipelines.group.groups import Group
from hippoflow.pipelines.group.reference import score_against


def test_plotted_volumes_are_those_at_the_controls_mean_head_size():
    random = np.random.default_rng(0)
    ages, litres = random.uniform(50, 80, 25), random.normal(1.5, 0.15, 25)
    at_mean = 5000 - 20 * ages + random.normal(0, 0.1, 25)
    volumes, scans = at_mean + 2000 * (litres - litres.mean()), [f"sub-{n}" for n in range(25)]
    rows = [
        {"scan": scan, "participant_id": scan, "included": "yes"}
        | {"left_mm3": volume, "scan_age_years": age}
        for scan, volume, age in zip(scans, volumes, ages, strict=True)
    ]
    covariates = [
        Covariate(ICV, dict(zip(scans, litres, strict=True))),
        Covariate("age", dict(zip(scans, ages, strict=True)), is_age=True),
    ]
    points = score_against(Group("HC", rows, rows), rows, covariates).curves["left"].points
    assert [points[scan][1] for scan in scans] == pytest.approx(at_mean, abs=1)
