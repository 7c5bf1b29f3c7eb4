"""Named workflows as data: read them, follow `extends`, and apply `--set`. Nothing heavy is imported."""

import json
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hippoflow.errors import UsageError
from hippoflow.io.tables import read_json

FORMAT_VERSION = 1
STAGES = (
    "preprocess",
    "atlases",
    "templates",
    "registration",
    "fusion",
    "reliability",
    "refinement",
    "correction",
)

Settings = dict[str, dict[str, Any]]
"""For each stage, its parameters."""

_COMMON_TO_METHODS = ("tissue_correction",)
_SWITCHED_BY_METHOD = ("fusion", "refinement")
_ONLY_IF_STATED = ("templates",)


def builtin_workflows_file() -> Path:
    """workflows.json lies one folder up, in a checkout and in an install alike."""
    return Path(__file__).resolve().parents[1] / "workflows.json"


def read_workflows(extra: Path | str | None = None) -> dict[str, dict[str, Any]]:
    """Return the built-in entries, and those of a user's file, which may extend or replace them."""
    entries = _read_file(builtin_workflows_file())
    if extra is None:
        return entries
    own = _read_file(Path(extra))
    for name, entry in own.items():
        if entry.get("extends") == name and name in entries:
            own[name] = {
                "description": entry.get("description", ""),
                **_merge(_resolve(name, entries), entry),
            }
    return entries | own


def workflow_settings(
    name: str = "default",
    *,
    workflows_file: Path | str | None = None,
    overrides: Sequence[str] = (),
) -> Settings:
    """Return the parameters that a named workflow states, by stage. `complete` adds the defaults.

    Args:
        name: A name that `hippoflow workflows` lists, or one from `workflows_file`.
        workflows_file: A JSON file of more workflows, as for `--workflows-file`.
        overrides: Changes as for `--set`, such as `["fusion.beta=1"]`.
    """
    changes: Settings = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        stage, dot, parameter = key.strip().partition(".")
        if not (equals and dot and parameter):
            raise UsageError(f"--set {override} is not of the form stage.parameter=value.")
        if stage not in STAGES:
            raise UsageError(f"--set {override}: {unknown('stage', stage, STAGES)}")
        changes.setdefault(stage, {})[parameter] = _value(text.strip())
    named = _resolve(name, read_workflows(workflows_file))
    for stage in set(changes) - set(named):
        raise UsageError(f"--set {stage}: the workflow {name!r} has no such stage.")
    return _merge(named, changes)


def unknown(kind: str, name: object, known: Sequence[str]) -> str:
    """Say that a name is unknown, with the nearest known one or else all."""
    if close := get_close_matches(str(name), known, 1):
        return f"there is no {kind} {name!r}. Did you mean {close[0]!r}?"
    return f"there is no {kind} {name!r}. Choose from: {', '.join(known) or 'none'}."


def _read_file(path: Path) -> dict[str, dict[str, Any]]:
    content = read_json(path)
    if not isinstance(content, dict) or not isinstance(content.get("workflows"), dict):
        raise UsageError(f'{path} has no "workflows" object. docs/workflows.md shows the format.')
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise UsageError(
            f"{path}: format_version is {content['format_version']!r}, and this hippoflow reads "
            f"{FORMAT_VERSION}. Upgrade it."
        )
    keys = ("description", "extends", *STAGES)
    for name, entry in content["workflows"].items():
        if not isinstance(entry, dict):
            raise UsageError(f"{path}: workflows.{name} must be an object.")
        for key, value in entry.items():
            if key not in keys:
                raise UsageError(f"{path}: in workflows.{name}, {unknown('key', key, keys)}")
            if not isinstance(value, dict if key in STAGES else str):
                raise UsageError(
                    f"{path}: workflows.{name}.{key} must be "
                    f"{'an object' if key in STAGES else 'text'}."
                )
    return content["workflows"]


def _resolve(name: str, entries: Mapping[str, Any], below: tuple[str, ...] = ()) -> Settings:
    if name not in entries:
        where = f"workflows.{below[-1]}.extends" if below else "--workflow"
        raise UsageError(f"{where}: {unknown('workflow', name, list(entries))}")
    if name in below:
        raise UsageError(
            f"workflows.{name}.extends leads back to itself: {' -> '.join((*below, name))}."
        )
    parent = entries[name].get("extends")
    return _merge(_resolve(parent, entries, (*below, name)) if parent else {}, entries[name])


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """Another method starts from its own defaults, not from the parameters of the one it replaces."""
    merged = {}
    for stage in STAGES:
        if stage in _ONLY_IF_STATED and stage not in base and stage not in changes:
            continue
        old, new = base.get(stage, {}), changes.get(stage, {})
        switched = stage in _SWITCHED_BY_METHOD and new.get("method", old.get("method")) != old.get(
            "method"
        )
        kept = {key: old[key] for key in _COMMON_TO_METHODS if key in old} if switched else old
        merged[stage] = kept | new
    return merged


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text
