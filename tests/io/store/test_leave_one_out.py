import numpy as np
from contour_shapes import ball, evidence_of
from level_set_scenes import only

from hippoflow.io.store.bundles import write_bundle
from hippoflow.io.store.leave_one_out import StoredExamples, load_cases, pack_cases
from hippoflow.nodes.correct.features import describe
from hippoflow.nodes.learn.leave_one_out import leave_one_out

RECIPE = {"fusion": {"method": "majority"}, "reliability": {}, "correction": {"enabled": True}}


def case():
    evidence = evidence_of(1 - ball(7), [ball(6), ball(6)])
    return leave_one_out(evidence.box, (ball(7) > 0.5).astype(np.uint8), evidence.atlases, RECIPE)


def test_a_stored_example_is_the_one_in_memory_each_time_it_is_drawn(tmp_path):
    one, contour = case(), only(tissue_weight=2, region_floor=1)
    write_bundle(tmp_path / "one.npz", pack_cases({"default": one}))
    stored = StoredExamples([str(tmp_path / "one.npz")] * 2, "default", contour)
    band, classes = one.example(contour)
    assert len(list(stored)) == 2
    for found, found_classes in stored:
        assert np.abs(describe(found) - describe(band)).mean(axis=0).max() < 0.01
        assert np.array_equal(found_classes, classes)


def test_a_case_with_two_names_is_stored_once(tmp_path):
    one = case()
    values = pack_cases({"default": one, "blind": one})
    assert values.keys() == pack_cases({"default": one}).keys()
    write_bundle(tmp_path / "one.npz", values)
    (found,) = load_cases([str(tmp_path / "one.npz")], "blind")
    assert found.measures == one.measures
