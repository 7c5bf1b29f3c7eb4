"""Cross-validation as a Pydra workflow: split over folds to learn, then over methods to score.

Pydra hashes neither a task's code nor the files behind its paths, and an interrupted run leaves
locks that the next would wait on for ever. So its cache lasts for one run. What is kept between
runs, and shared by folds and methods, is the stage cache, which is addressed by content.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hippoflow.errors import UsageError
from hippoflow.io.library.manifest import Library, NewEntry, open_library
from hippoflow.io.library.subset import write_subset
from hippoflow.nodes.learn.folds import Fold, k_folds, subsamples
from hippoflow.pipelines.crossval.pydra_worker import (
    Watch,
    WaveWorker,
    private_pydra,
    share_cores,
    unwatched,
    watcher,
)
from hippoflow.pipelines.crossval.trials import run_trials
from hippoflow.pipelines.crossval.variants import (
    Variant,
    needed_calibrations,
    require_distinct_sweeps,
)
from hippoflow.pipelines.engine.quotas import memory_budget_gb
from hippoflow.pipelines.engine.run import RunSettings
from hippoflow.pipelines.engine.session import open_session
from hippoflow.pipelines.library.build import assemble_library
from hippoflow.pipelines.library.learning import LearningOptions
from hippoflow.pipelines.relays import require_cohort

if TYPE_CHECKING:
    import pydra

DEFAULT_FOLDS = 5
_LEARNING = "Learning"


@dataclass(frozen=True)
class Experiment:
    """What is compared, and on which folds."""

    library: Library
    variants: Sequence[Variant]
    folds: Sequence[Fold]
    lessons: LearningOptions
    """What each fold learns again. Its seed draws the templates too."""
    design: str
    """The folds, in words."""


def plan_experiment(
    library: Library,
    variants: Sequence[Variant],
    *,
    folds: int | None = None,
    atlases: Sequence[int] = (),
    rounds: int = 1,
    seed: int = 0,
) -> Experiment:
    """Choose the folds: random subsets if `atlases` has sizes, else `folds`, else what is affordable."""
    groups = library.groups
    if len(groups) < 2:
        raise UsageError(
            f"{library.folder} has atlases of one person, so nobody can be held out. Build a "
            "library of more."
        )
    lessons = LearningOptions(
        calibrations=needed_calibrations(variants),
        estimate=False,
        seed=seed,
        keep_registrations=True,
        from_scratch=library.corrector is not None and not library.origin.pretrained,
    )
    if not any(variant.corrects for variant in variants):
        lessons = replace(lessons, networks=0)
    draws_relays = any("templates" in variant.settings for variant in variants)
    if atlases:
        sizes = sorted(set(atlases))
        _check_range("--atlases", sizes, 1, len(groups) - 1, len(groups))
        chosen = subsamples(groups, sizes, rounds, seed)
        design = f"Random subsampling, {rounds} x {', '.join(map(str, sizes))} atlases"
    else:
        costly = lessons.calibrations or draws_relays
        count = folds or (min(DEFAULT_FOLDS, len(groups)) if costly else len(groups))
        _check_range("--folds", [count], 2, len(groups), len(groups))
        chosen = k_folds(groups, count, seed)
        design = "Leave-one-out" if count == len(groups) else f"{count} folds"
    if draws_relays:
        require_cohort(
            min(
                len({entry.name for entry in library.entries if entry.group in fold.held_out})
                for fold in chosen
            ),
            "Here that is a fold's held-out scans: give fewer --folds, or fewer --atlases.",
        )
    require_distinct_sweeps(variants, [_sides(library, fold) for fold in chosen])
    return Experiment(library, variants, chosen, lessons, design)


def run_experiment(
    experiment: Experiment, settings: RunSettings, *, watch: Watch = unwatched
) -> list[dict[str, Any]]:
    """Return a row of scores for each method, fold, hippocampus and part."""
    for entry in experiment.library.entries:
        experiment.library.path(entry)  # verifies it
    folds = len(experiment.folds)
    shares = [[1]] * folds
    if experiment.lessons.calibrations and settings.plugin != "Linear":
        shares = share_cores(folds, settings.nprocs)
    token = watcher.set(watch)
    try:
        with open_session(settings) as session, private_pydra(session.folder):
            from pydra import Submitter

            workflow = init_crossval_wf(
                experiment=experiment,
                settings=settings,
                fold_settings=[_share(settings, own, wave) for wave in shares for own in wave],
                folder=session.folder,
            )
            waves = [len(wave) for wave in shares]
            with Submitter(WaveWorker, forked="learn", waves=waves, label=_LEARNING) as submitter:
                scores = submitter(workflow).output.scores
    finally:
        watcher.reset(token)
    return [row for rows in scores for row in rows]


def init_crossval_wf(
    *,
    experiment: Experiment,
    settings: RunSettings,
    fold_settings: Sequence[RunSettings],
    folder: Path,
) -> "pydra.Workflow":
    """`learn` gives each fold its library. `score` then runs one method on all folds at once."""
    import pydra

    workflow = pydra.Workflow(
        "crossval",
        input_spec=["library"],
        library=str(experiment.library.folder),
        cache_dir=folder / "pydra",
    )
    learn = pydra.mark.task(_learn)(
        name="learn", library=workflow.lzin.library, lessons=experiment.lessons, folder=str(folder)
    )
    learn.split(("fold", "settings"), fold=list(experiment.folds), settings=list(fold_settings))
    workflow.add(learn.combine(["fold", "settings"]))
    score = pydra.mark.task(_score)(
        name="score",
        library=workflow.lzin.library,
        folds=learn.lzout.out,
        settings=settings,
        seed=experiment.lessons.seed,
    )
    workflow.add(score.split("variant", variant=list(experiment.variants)).combine("variant"))
    workflow.set_output([("scores", score.lzout.out)])
    return workflow


# The tasks' types are Any, because Pydra would coerce and check values against any others.
def _learn(library: Any, fold: Any, lessons: Any, settings: Any, folder: Any) -> Any:
    """The fold, and the folder of a library that owes nothing to its held-out groups."""
    whole = open_library(library)
    target = Path(folder) / f"fold{fold.number}-{fold.atlases or 'rest'}"
    if not lessons.calibrations:
        return fold, str(write_subset(whole, target, without=fold.held_out).folder)
    entries = [
        NewEntry(whole.path(entry), entry.name, entry.group, entry.side)
        for entry in whole.entries
        if entry.group not in fold.held_out
    ]
    with watcher.get()(_LEARNING) as show:
        own = assemble_library(
            entries,
            target,
            settings,
            name=whole.name,
            credit=whole.credit,
            part_names=whole.part_names,
            preprocess=whole.origin.preprocess,
            options=lessons,
            on_progress=show and (lambda event: show(replace(event, name=f"fold {fold.number}"))),
        )
    return fold, str(own.folder)


def _score(library: Any, variant: Any, folds: Any, settings: Any, seed: Any) -> Any:
    libraries = [(fold, open_library(folder)) for fold, folder in folds]
    return run_trials(variant, open_library(library), libraries, settings, seed)


def _sides(library: Library, fold: Fold) -> tuple[list[str], list[str]]:
    """Of a fold's atlases, and of its held-out hippocampi."""
    return (
        [entry.side for entry in library.entries if entry.group not in fold.held_out],
        [entry.side for entry in library.entries if entry.group in fold.held_out],
    )


def _share(settings: RunSettings, slots: int, wave: Sequence[int]) -> RunSettings:
    """One fold's part of the cores, memory and queue."""
    part = slots / sum(wave)
    return replace(
        settings,
        nprocs=slots,
        mem_gb=part * (settings.mem_gb or memory_budget_gb()),
        max_jobs=max(int(settings.max_jobs * part), 1),
    )


def _check_range(option: str, values: Sequence[int], low: int, high: int, groups: int) -> None:
    for value in values:
        if not low <= value <= high:
            raise UsageError(
                f"{option} is {value}, and the library has {groups} people. Give {low} to {high}."
            )
