"""The methods of an experiment: each named workflow, at each combination of the swept values."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from hippoflow.errors import UsageError
from hippoflow.pipelines.crossval.effects import effective, unread
from hippoflow.pipelines.recipe import CALIBRATED, complete
from hippoflow.pipelines.workflows import Settings, workflow_settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Variant:
    """A workflow's checked settings, and their name in the tables."""

    label: str
    settings: Settings
    swept: tuple[str, ...] = ()
    """The `stage.parameter=value` of each sweep that applies to it, with which its label ends."""

    @property
    def corrects(self) -> bool:
        return complete(self.settings)["correction"]["enabled"]

    @property
    def calibration(self) -> str:
        return self.settings["refinement"].get("calibration", "none")


def expand_variants(
    names: Sequence[str],
    *,
    overrides: Sequence[str] = (),
    sweeps: Sequence[str] = (),
    workflows_file: Path | None = None,
) -> list[Variant]:
    """Return a variant for each named workflow and each combination of swept values.

    A change goes to the workflows that have its parameter, or to all if none has it. A sweep
    multiplies only the workflows that read its parameter, and is refused if none does.
    """

    def settings(name: str, changes: Sequence[str]) -> Settings:
        return workflow_settings(name, workflows_file=workflows_file, overrides=changes)

    axes = [_sweep(text) for text in sweeps]
    if len({_key(axis[0]) for axis in axes}) < len(axes):
        raise UsageError("--sweep names a parameter twice. Give all its values at once.")
    trials = [(name, list(values)) for name in names for values in product(*axes)]
    known = []
    for name, values in trials:
        methods = [one for one in (*overrides, *values) if _key(one).endswith(".method")]
        stated = settings(name, methods)
        recipe = complete(stated)
        known.append({f"{at}.{key}" for at in recipe for key in recipe[at] | stated[at]})
    anywhere = set().union(*known)
    variants: dict[str, Variant] = {}
    idle: dict[str, str] = {}
    for (name, values), own in zip(trials, known, strict=True):
        fixed, swept = (
            [one for one in changes if _key(one) in own or _key(one) not in anywhere]
            for changes in (overrides, values)
        )
        for change in list(swept):  # one by one, since two values can each switch the other off
            if reason := unread(settings(name, [*fixed, *swept])).get(_key(change)):
                idle[_key(change)] = reason
                swept.remove(change)
        variant = Variant(" ".join([name, *swept]), settings(name, [*fixed, *swept]), tuple(swept))
        complete(variant.settings)
        variants[variant.label] = variant
    applied = {_key(change) for variant in variants.values() for change in variant.swept}
    for key in sorted(idle.keys() - applied):
        raise _no_effect(key, idle[key])
    for key in map(_key, overrides):
        reasons = [unread(variant.settings).get(key) for variant in variants.values()]
        if all(reasons):
            logger.warning("--set %s has no effect: %s.", key, reasons[0])
    return list(variants.values())


def require_distinct_sweeps(
    variants: Sequence[Variant], folds: Sequence[tuple[Sequence[str], Sequence[str]]]
) -> None:
    """Refuse a sweep whose values all come to the same in `folds`, as `effective` takes them."""
    kinds = sorted({(tuple(sorted(atlases)), tuple(sorted(cases))) for atlases, cases in folds})
    acting = {one.label: [effective(one.settings, *kind) for kind in kinds] for one in variants}
    rivals: dict[str, dict[str, list[object]]] = {}
    for variant in variants:
        for change in variant.swept:
            others = variant.label.replace(f" {change}", "")
            rivals.setdefault(_key(change), {}).setdefault(others, []).append(acting[variant.label])
    for key, groups in rivals.items():
        compared = [group for group in groups.values() if len(group) > 1]
        if compared and all(one == group[0] for group in compared for one in group):
            raise _no_effect(key, "with this library and these folds, its values come to the same")


def _no_effect(key: str, reason: str) -> UsageError:
    return UsageError(
        f"--sweep {key} cannot change a score: {reason}. Leave it out, or compare what it can change."
    )


def needed_calibrations(variants: Sequence[Variant]) -> tuple[str, ...]:
    """Name the calibrations that each fold must learn again. The corrector comes with `default`."""
    needed = {variant.calibration for variant in variants}
    needed |= {"default" for variant in variants if variant.corrects}
    return tuple(name for name in CALIBRATED if name in needed)


def _key(override: str) -> str:
    return override.partition("=")[0].strip()


def _sweep(text: str) -> list[str]:
    """One override for each value. JSON values, lists among them, may hold commas."""
    listed = text.partition("=")[2]
    try:
        values = [json.dumps(one, separators=(",", ":")) for one in json.loads(f"[{listed}]")]
    except ValueError:
        values = [value.strip() for value in listed.split(",")]
    if "." not in _key(text) or not values or not all(values):
        raise UsageError(f"--sweep {text} is not of the form stage.parameter=value,value.")
    return [f"{_key(text)}={value}" for value in values]
