"""One method on every held-out hippocampus of every fold, as jobs of a single Nipype run."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from nipype import Workflow

from hippoflow.errors import HippoflowError
from hippoflow.interfaces.scores import WriteScores
from hippoflow.io.library.manifest import Entry, Library
from hippoflow.io.store.cache import cache_key
from hippoflow.io.tables import read_json
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.nodes.learn.folds import Fold
from hippoflow.nodes.measure.metrics import WHOLE
from hippoflow.nodes.register.relay_choice import draw_relays
from hippoflow.pipelines.crossval.pydra_worker import watcher
from hippoflow.pipelines.crossval.variants import Variant
from hippoflow.pipelines.engine.graph import stage_node
from hippoflow.pipelines.engine.job_record import Record
from hippoflow.pipelines.engine.run import Job, Outcome, RunSettings, run_jobs
from hippoflow.pipelines.maget import init_relay_wf
from hippoflow.pipelines.recipe import complete
from hippoflow.pipelines.relays import Relays, gather_relays, label_relays
from hippoflow.pipelines.side import init_side_wf
from hippoflow.pipelines.workflows import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trial:
    """One method in one fold."""

    label: str
    fold: Fold
    whole: Library
    """Where the held-out hippocampi are."""
    library: Library
    """The fold's own, which alone segments them."""
    recipe: Settings
    templates: Relays | None = None

    @property
    def cases(self) -> list[Entry]:
        return [entry for entry in self.whole.entries if entry.group in self.fold.held_out]

    def name(self, scan: str) -> str:
        """Of a job, and so of its folder in the logs."""
        return f"{self.label}_fold{self.fold.number}_{scan}"


def run_trials(
    variant: Variant,
    whole: Library,
    folds: Sequence[tuple[Fold, Library]],
    settings: RunSettings,
    seed: int,
) -> list[dict[str, Any]]:
    """Score a variant in each fold, as rows for `write_accuracy`. A failure's rows have no metrics."""
    trials = [
        Trial(
            variant.label + (f" atlases={fold.atlases}" if fold.atlases else ""),
            fold,
            whole,
            library,
            complete(variant.settings, library),
        )
        for fold, library in folds
    ]
    _warn_of_unlearned(variant, [library for _, library in folds])
    if "templates" in variant.settings:
        trials = list(_with_relays(trials, settings, seed))
    cases = [(trial, entry) for trial in trials for entry in trial.cases]
    jobs = [_job(trial, entry, settings.out_dir) for trial, entry in cases]
    with watcher.get()(variant.label, jobs=len(jobs)) as on_progress:
        outcomes = run_jobs(jobs, settings.waiting, on_progress=on_progress)
    failed = next((outcome for outcome in outcomes if outcome.state == "failed"), None)
    if failed and settings.stop_on_first_crash:
        raise HippoflowError(f"{failed.name}: {failed.cause}")
    return [
        row for case, outcome in zip(cases, outcomes, strict=True) for row in _rows(*case, outcome)
    ]


def init_case_wf(*, trial: Trial, entry: Entry, scores_file: Path, name: str = "case") -> Workflow:
    """Segment a held-out entry's box as a scan's would be, and score it."""
    workflow, bundle = Workflow(name), str(trial.whole.path(entry))
    branch = init_side_wf(
        side=_side(entry), library=trial.library, recipe=trial.recipe, templates=trial.templates
    )
    branch.get_node("inputnode").inputs.box = bundle
    writer = WriteScores(
        atlas_file=bundle, part_names=list(trial.whole.part_names), scores_file=scores_file
    )
    score = stage_node(writer, name="score", mem_gb=0.3, seconds=0.1)
    workflow.connect(branch, "outputnode.result", score, "result_file")
    return workflow


def _side(entry: Entry) -> Side:
    return next(side for side in SIDES if side == entry.side)


def _job(trial: Trial, entry: Entry, out_dir: Path) -> Job:
    name = trial.name(f"{entry.name}_{entry.side}")
    templates = trial.templates.files.values() if trial.templates else ()
    depends_on = {
        "case": entry.sha256,
        "library": trial.library.checksum,
        "recipe": trial.recipe,
        "templates": [file.name for own in templates for file in own],  # their keys in the cache
    }
    scores_file = Record(out_dir, name).folder / "scores.json"
    build = partial(init_case_wf, trial=trial, entry=entry, scores_file=scores_file)
    return Job(name, partial(cache_key, depends_on), build)


def _rows(trial: Trial, entry: Entry, outcome: Outcome) -> list[dict[str, Any]]:
    case = {
        "method": trial.label,
        "scan": entry.name,
        "side": entry.side,
        "group": entry.group,
        "fold": trial.fold.number,
    }
    if outcome.state == "done":
        scores = read_json(outcome.out_files[0])["scores"]
        return [case | row | {"status": "scored"} for row in scores]
    parts = trial.whole.part_names if len(trial.whole.part_names) > 1 else ()
    return [case | {"part": part, "status": "error"} for part in (WHOLE, *parts)]


def _with_relays(trials: Sequence[Trial], settings: RunSettings, seed: int) -> Iterator[Trial]:
    """Each fold's held-out scans are its cohort."""
    drawn = [
        draw_relays(
            {entry.name: entry.group for entry in trial.cases},
            trial.recipe["templates"]["count"],
            (seed, trial.fold.number),
        )
        for trial in trials
    ]
    builders = [
        (trial.name(scan), partial(_relay_wf, trial, scan))
        for trial, scans in zip(trials, drawn, strict=True)
        for scan in scans
    ]
    with watcher.get()("Labelling") as on_progress:
        outcomes = label_relays(builders, settings, on_progress=on_progress)
    for trial, scans in zip(trials, drawn, strict=True):
        own = {scan: outcomes[trial.name(scan)] for scan in scans}
        yield replace(trial, templates=gather_relays(own, keep_maps=bool(trial.fold.atlases)))


def _relay_wf(trial: Trial, scan: str) -> Workflow:
    boxes = {_side(one): trial.whole.path(one) for one in trial.cases if one.name == scan}
    workflow = init_relay_wf(sides=list(boxes), library=trial.library, recipe=trial.recipe)
    workflow.get_node("inputnode").inputs.trait_set(**{s: str(box) for s, box in boxes.items()})
    return workflow


def _warn_of_unlearned(variant: Variant, libraries: Sequence[Library]) -> None:
    lacking = {
        "corrector": [one.corrector is None for one in libraries if variant.corrects],
        "calibration": [
            variant.calibration not in ("none", *one.calibrations) for one in libraries
        ],
    }
    for what, folds in lacking.items():
        if any(folds):
            logger.warning(
                "%s runs with no %s in %d of %d folds, which have too few people to learn one.",
                variant.label,
                what,
                sum(folds),
                len(folds),
            )
