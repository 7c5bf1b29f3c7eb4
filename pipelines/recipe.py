"""Check a workflow's settings, and fill in the defaults and the library's calibration."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from hippoflow.errors import UsageError
from hippoflow.io.library.manifest import Library
from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.correct.corrector import CorrectionParameters
from hippoflow.nodes.methods import FUSIONS, REFINEMENTS, Method
from hippoflow.nodes.prepare.locate import PreprocessParameters
from hippoflow.nodes.refine.gdb3.reliability import ReliabilityParameters
from hippoflow.nodes.register.atlas import SelectionParameters
from hippoflow.nodes.register.registration import RegistrationParameters
from hippoflow.nodes.register.relay_choice import RelayParameters
from hippoflow.pipelines.workflows import Settings, unknown, workflow_settings

CALIBRATED = ("default", "3gdb-joint", "3gdb")
"""The workflows whose level set a library calibrates."""

_MODELS: dict[str, type[Parameters]] = {
    "preprocess": PreprocessParameters,
    "atlases": SelectionParameters,
    "templates": RelayParameters,
    "registration": RegistrationParameters,
    "reliability": ReliabilityParameters,
    "correction": CorrectionParameters,
}


def complete(settings: Settings, library: Library | None = None) -> Settings:
    """Return the recipe: every parameter of every stage. A wrong key or value is a UsageError.

    Args:
        settings: What `workflow_settings` returns.
        library: The library that will be used. Its calibration gives the level-set weights that
            the settings leave open, and correction is off if it has no corrector that helps.
    """
    recipe = {
        stage: _checked(stage, model, settings[stage])
        for stage, model in _MODELS.items()
        if stage in settings
    }
    refinement = dict(settings["refinement"])
    calibration = refinement.pop("calibration", "none")
    if calibration not in (*CALIBRATED, "none"):
        raise UsageError(
            f"refinement.calibration: {unknown('calibration', calibration, (*CALIBRATED, 'none'))}"
        )
    if calibration != "none" and refinement.get("method") != "3gdb":
        raise UsageError("refinement.calibration is for refinement.method=3gdb alone.")
    if library is not None:
        refinement = library.calibrations.get(calibration, {}) | refinement
        recipe["correction"]["enabled"] &= library.corrector_helps
    recipe["fusion"] = _method("fusion", FUSIONS, {"method": "joint"} | settings["fusion"])
    recipe["refinement"] = _method("refinement", REFINEMENTS, {"method": "none"} | refinement)
    return {stage: recipe[stage] for stage in settings}


def is_default(recipe: Settings, library: Library) -> bool:
    """Return whether, from the box on, a recipe is the one that the library measured itself with."""
    own = complete(workflow_settings("default"), library)
    return {**recipe, "preprocess": None} == {**own, "preprocess": None}


def _method(stage: str, methods: Mapping[str, Method], values: dict[str, Any]) -> dict[str, Any]:
    name = values.pop("method")
    if not isinstance(name, str) or name not in methods:
        raise UsageError(f"{stage}.method: {unknown('method', name, list(methods))}")
    return {"method": name} | _checked(stage, methods[name].model, values)


def _checked(stage: str, model: type[Parameters], values: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return model.model_validate(values).model_dump(mode="json")
    except ValidationError as error:
        first = error.errors()[0]
        key = first["loc"][0] if first["loc"] else ""
        if first["type"] == "extra_forbidden":
            raise UsageError(
                f"{stage}.{key}: {unknown('parameter', key, list(model.model_fields))}"
            ) from None
        raise UsageError(f"{stage}.{key} is {first['input']!r}. {first['msg']}.") from None
