import json
import math
from dataclasses import replace

import numpy as np
import pytest

from hippoflow.nodes.statistics.centiles import Controls, Measured
from hippoflow.nodes.statistics.curves import expected, from_scale


def healthy(rng, count, scale=0.85, spread=1.0):
    """People who follow the curves, as a protocol that draws `scale` of the volume sees them."""
    people = []
    for _ in range(count):
        one = Measured(
            rng.uniform(20, 90), rng.normal(1.5e6, 1.3e5), rng.choice(["male", "female"])
        )
        centre, deviation = one.curve("left")
        volume = scale * from_scale("left", centre + spread * deviation * rng.normal())
        people.append(replace(one, values={"left": volume}))
    return people


@pytest.mark.parametrize(("controls", "spread"), [(5, 1.0), (20, 1.0), (300, 1.4), (300, 0.7)])
def test_one_in_twenty_healthy_people_lies_under_the_fifth_centile(controls, spread):
    rng, centiles = np.random.default_rng(0), []
    for _ in range(3000 // controls):
        level = Controls(healthy(rng, controls, spread=spread)).level("site")
        centiles += [level.centile("left", one) for one in healthy(rng, controls, spread=spread)]
    assert np.mean(np.less(centiles, 5)) == pytest.approx(0.05, abs=0.02)
    assert np.median(centiles) == pytest.approx(50, abs=5)


def test_four_controls_set_no_level():
    assert Controls(healthy(np.random.default_rng(0), 4)).level("site") is None


def test_each_doubt_draws_a_centile_towards_the_middle():
    controls = Controls(healthy(np.random.default_rng(1), 20))
    site, person = controls.level("site"), Measured(70, 1.4e6, "female")
    person = replace(person, values={"left": site.value_at("left", person, 3)})
    assert site.centile("left", person) == pytest.approx(3)
    doubtful = [
        controls.level("built-in").centile("left", person),
        site.centile("left", replace(person, is_icv_estimated=True)),
        site.centile("left", replace(person, errors={"left": 100})),
    ]
    assert all(3.1 < centile < 10 for centile in doubtful)


def test_the_same_volume_ranks_higher_in_an_older_person_and_a_smaller_head():
    level = Controls(healthy(np.random.default_rng(2), 10)).level("site")
    person = Measured(50, 1.5e6, None, {"left": 3100})
    others = (replace(person, years=80), replace(person, icv_mm3=1.2e6))
    assert all(level.centile("left", one) > level.centile("left", person) + 15 for one in others)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(("years", "icv", "sex"), [(25, 1.2e6, "female"), (88, 1.9e6, "male")])
def test_the_curves_are_the_published_ones(real_data, side, years, icv, sex):
    published = json.loads((real_data / "norms/nomis.json").read_text())
    age, etiv = years - published["centres"]["age"], icv - published["centres"]["etiv"]
    terms = {"age": age, "age2": age**2, "age3": age**3, "sex_m": sex == "male"}
    terms |= {"etiv": etiv, "etiv2": etiv**2, "etiv3": etiv**3}

    def predicted(name):
        model = published["models"][f"{side}-{name}"]
        return model["intercept"] + sum(
            weight * math.prod(terms.get(factor, 0) for factor in term.split("_x_"))
            for term, weight in model["coef"].items()
        )

    wanted = {side: predicted("hippocampus"), f"{side}_horn": 10 ** predicted("inf-lat-vent")}
    for name, volume in wanted.items():
        assert math.exp(expected(name, years, icv, sex)[0]) == pytest.approx(volume, 1e-4)


def test_closed_young_horns_do_not_make_an_ordinary_old_one_look_wide():
    young = [Measured(25, 1.5e6, None, {"left_horn": size}) for size in (1, 3, 5, 20, 60)]
    level = Controls(young).level("site")
    usual, wide = (Measured(82, 1.5e6, None, {"left_horn": size}) for size in (450, 2500))
    assert 25 < level.centile("left_horn", usual) < 75 and level.centile("left_horn", wide) > 95
