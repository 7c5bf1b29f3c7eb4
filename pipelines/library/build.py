"""Build a library from scans and tracings, as cached workflows."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype import Workflow

from hippoflow.interfaces.library import MakeAtlas
from hippoflow.interfaces.stage_results import BoxSummary
from hippoflow.io.library.manifest import Library, NewEntry, check_destination, write_library
from hippoflow.io.library.sources import AtlasSource
from hippoflow.io.spelling import readable
from hippoflow.io.store.codec import load
from hippoflow.nodes.statistics.centiles import Level
from hippoflow.pipelines.boxes import init_boxes_wf
from hippoflow.pipelines.engine.graph import stage_node
from hippoflow.pipelines.engine.run import OnProgress, RunSettings, run_workflow
from hippoflow.pipelines.engine.workdir import run_folder
from hippoflow.pipelines.library.learning import Case, LearningOptions, learn
from hippoflow.pipelines.library.level import level_of_atlases
from hippoflow.pipelines.recipe import complete
from hippoflow.pipelines.workflows import workflow_settings

logger = logging.getLogger(__name__)


def init_atlases_wf(*, source: AtlasSource, preprocess: dict, name: str = "atlases") -> Workflow:
    """For each pair, its boxes and a checked atlas for each traced side: nodes `<side><number>`."""
    workflow = Workflow(name)
    for number, pair in enumerate(source.atlases):
        sides = source.sides_of(pair)
        boxes = init_boxes_wf(
            preprocess=preprocess, sides=list(sides), cropped=source.cropped, name=f"boxes{number}"
        )
        boxes.get_node("inputnode").inputs.t1w = str(pair.image)
        for side, traced in sides.items():
            stage = MakeAtlas(
                in_file=pair.image,
                labels_file=traced.path,
                values=list(traced.values),
                shared=traced.shared,
            )
            workflow.connect(
                boxes,
                f"outputnode.{side}",
                stage_node(stage, name=f"{side}{number}", mem_gb=0.7, seconds=1),
                "box_file",
            )
    return workflow


def prepare_atlases(
    source: AtlasSource,
    settings: RunSettings,
    *,
    overrides: Sequence[str] = (),
    on_progress: OnProgress = None,
) -> list[NewEntry]:
    """Each traced hippocampus as a bundle in the cache. The first pair at fault is raised."""
    return _entries(source, _atlas_files(source, settings, overrides, on_progress))


def _atlas_files(
    source: AtlasSource, settings: RunSettings, overrides: Sequence[str], on_progress: OnProgress
) -> dict[str, str]:
    workflow = init_atlases_wf(source=source, preprocess=_preprocess(overrides))
    return run_workflow(workflow, settings, on_progress=on_progress)


def _entries(source: AtlasSource, files: Mapping[str, str]) -> list[NewEntry]:
    return [
        NewEntry(Path(files[f"{side}{number}"]), pair.name, pair.group, side)
        for number, pair in enumerate(source.atlases)
        for side in source.sides_of(pair)
    ]


def assemble_library(
    entries: Sequence[NewEntry],
    folder: Path,
    settings: RunSettings,
    *,
    name: str,
    credit: str,
    part_names: Sequence[str],
    options: LearningOptions,
    cases: Sequence[Case] | None = None,
    preprocess: Mapping[str, Any] | None = None,
    level: Level | None = None,
    on_progress: OnProgress = None,
) -> Library:
    """Learn from `cases`, which are the entries themselves unless given, and write the library."""
    with run_folder(settings.work_dir) as scratch:
        draft = write_library(
            scratch / "library", entries, name=name, credit=credit, part_names=part_names
        )
        learned = learn(
            draft,
            cases or [Case(entry.bundle, entry.group) for entry in entries],
            options,
            settings,
            on_progress=on_progress,
        )
    return write_library(
        folder,
        entries,
        name=name,
        credit=credit,
        part_names=part_names,
        preprocess=preprocess,
        level=level,
        **learned,
    )


def build_library(
    source: AtlasSource,
    folder: Path,
    settings: RunSettings,
    *,
    name: str | None = None,
    options: LearningOptions | None = None,
    overrides: Sequence[str] = (),
    on_progress: OnProgress = None,
) -> Library:
    """Check the atlases, learn from them, and write the library to `folder`."""
    check_destination(folder)
    files = _atlas_files(source, settings, overrides, on_progress)
    entries, level = _entries(source, files), level_of_atlases(source, files)
    warnings = {entry.name: load(BoxSummary, entry.bundle).warnings for entry in entries}
    for atlas, texts in warnings.items():
        for text in texts:
            logger.warning("atlas %s: %s", atlas, text)
    options = options or LearningOptions()
    return assemble_library(
        entries,
        folder,
        settings,
        name=name or readable(folder.resolve().name),
        credit=source.credit,
        part_names=source.part_names,
        preprocess=None if source.cropped else _preprocess(overrides),
        level=level,
        options=replace(options, from_scratch=True) if source.cropped else options,
        on_progress=on_progress,
    )


def _preprocess(overrides: Sequence[str]) -> dict[str, Any]:
    return complete(workflow_settings("majority", overrides=overrides))["preprocess"]
