import json
from types import SimpleNamespace

import pytest

from hippoflow.errors import UsageError
from hippoflow.nodes.chain import needs_phases
from hippoflow.pipelines.recipe import complete
from hippoflow.pipelines.workflows import STAGES, read_workflows, workflow_settings

GREY, NO_CORRECTION = "fusion.tissue_correction=grey", "fusion.tissue_correction=none"
LOCAL, GLOBAL = "reliability.blending=local", "reliability.blending=global"
TISSUE, NO_TISSUE = "refinement.tissue_weight=1", "refinement.tissue_weight=0"
WEIGHTED, NO_CONTOUR = "fusion.method=weighted", "refinement.method=none"

# Zarpalas et al. (2014), Table I: the options; then fusion, correction, blending and tissue term.
ABLATIONS = {
    "3GDB_Joint": ([GREY, LOCAL, TISSUE], ("joint", "grey", "local", 1)),
    "3GDB": ([WEIGHTED, GREY, LOCAL, TISSUE], ("weighted", "grey", "local", 1)),
    "ACM_Joint": ([GREY, GLOBAL, TISSUE], ("joint", "grey", "global", 1)),
    "Multi-atlas_Joint": ([GREY, NO_CONTOUR], ("joint", "grey", None, None)),
    "3GDB_NO": ([WEIGHTED, NO_CORRECTION, LOCAL, TISSUE], ("weighted", "none", "local", 1)),
    "ACM": ([WEIGHTED, GREY, GLOBAL, TISSUE], ("weighted", "grey", "global", 1)),
    "Multi-atlas": ([WEIGHTED, GREY, NO_CONTOUR], ("weighted", "grey", None, None)),
    "ACM_NO": ([WEIGHTED, NO_CORRECTION, GLOBAL, TISSUE], ("weighted", "none", "global", 1)),
    "3GDB_NO2": ([WEIGHTED, NO_CORRECTION, LOCAL, NO_TISSUE], ("weighted", "none", "local", 0)),
    "Multi-atlas_NO": ([WEIGHTED, NO_CORRECTION, NO_CONTOUR], ("weighted", "none", None, None)),
}


def recipe_of(name, *overrides, library=None):
    return complete(workflow_settings(name, overrides=overrides), library)


def library_with(corrector=None):
    weights = {"growth": 0.123, "tissue_weight": 3.21}
    return SimpleNamespace(
        calibrations={"3gdb-joint": weights}, corrector=corrector, corrector_helps=bool(corrector)
    )


@pytest.mark.parametrize("name", read_workflows())
def test_every_built_in_workflow_is_valid_and_its_recipe_can_be_run_again(name):
    recipe = recipe_of(name)
    assert set(recipe) <= set(STAGES) and read_workflows()[name]["description"]
    assert complete(json.loads(json.dumps(recipe))) == recipe


@pytest.mark.parametrize("workflow", ["3gdb-joint", "3gdb-paper"])
@pytest.mark.parametrize("name", ABLATIONS)
def test_each_ablation_of_the_paper_is_reachable(workflow, name):
    overrides, expected = ABLATIONS[name]
    recipe = recipe_of(workflow, *overrides, library=library_with("a corrector"))
    assert expected == (
        recipe["fusion"]["method"],
        recipe["fusion"]["tissue_correction"],
        recipe["reliability"]["blending"] if needs_phases(recipe) else None,
        recipe["refinement"].get("tissue_weight"),
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("fusion.betta=1", "fusion.betta: there is no parameter 'betta'. Did you mean 'beta'?"),
        ("fusion.beta=-1", "fusion.beta is -1."),
        ("fusion.beta=NaN", "fusion.beta is nan."),
        ("fusion.beta=", "fusion.beta is ''."),
        ("fusion.method=jiont", "fusion.method: there is no method 'jiont'. Did you mean 'joint'?"),
        ("refinement.method=[1]", "refinement.method: there is no method [1]."),
        ("refinement.calibration=mine", "refinement.calibration: there is no calibration 'mine'"),
        ("refinement.max_steps=2.5", "refinement.max_steps is 2.5."),
        ("registration.method=fnirt", "registration.method is 'fnirt'."),
        ("registration.iterations=[4,-1]", "registration.iterations is -1."),
        ("registration.iterations=40x20", "registration.iterations is '40x20'."),
        ("reliability.sigma=1e9", "reliability.sigma is 1000000000.0."),
        ("atlases.count=0", "atlases.count is 0."),
        ("correction.enabled=perhaps", "correction.enabled is 'perhaps'."),
    ],
)
def test_a_wrong_key_or_value_is_named_in_one_line(override, message):
    with pytest.raises(UsageError) as caught:
        recipe_of("3gdb-joint", override)
    assert str(caught.value).startswith(message) and "\n" not in str(caught.value)


def test_weights_come_from_the_user_then_the_library_then_the_defaults():
    plain = recipe_of("3gdb-joint")
    found = recipe_of("3gdb-joint", "refinement.growth=0.5", library=library_with())
    assert found["refinement"] == plain["refinement"] | {"growth": 0.5, "tissue_weight": 3.21}
    assert recipe_of("3gdb-joint", "refinement.calibration=none", library=library_with()) == plain
    assert recipe_of("3gdb", library=library_with()) == recipe_of("3gdb")


@pytest.mark.parametrize("corrector", [None, "a corrector"])
def test_correction_needs_a_corrector_and_then_asks_for_the_phases(corrector):
    recipe = recipe_of("joint", "correction.enabled=true", library=library_with(corrector))
    assert recipe["correction"]["enabled"] == needs_phases(recipe) == bool(corrector)


def test_completing_leaves_the_settings_as_they_were():
    settings = workflow_settings("3gdb-joint")
    complete(settings, library_with())
    assert settings == workflow_settings("3gdb-joint")
