"""MAGeT's first step, which all scans share: label the relays, each a job of its own."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hippoflow.errors import DataError, HippoflowError, MissingInputError, UsageError
from hippoflow.nodes.register.relay_choice import FEWEST_RELAYS
from hippoflow.pipelines.engine.run import Job, OnProgress, Outcome, Progress, RunSettings, run_jobs
from hippoflow.pipelines.engine.workdir import run_folder

if TYPE_CHECKING:
    from nipype import Workflow

    from hippoflow.interfaces.stage_results import RelaySummary

logger = logging.getLogger(__name__)

_FAULTS_OF_THE_FILE = (DataError.exit_code, MissingInputError.exit_code)


@dataclass(frozen=True)
class Relays:
    """The labelled relays of a cohort."""

    files: Mapping[str, Sequence[Path]]
    """For each scan, a bundle of `LabelRelay` for each side."""
    left_out: Mapping[str, str] = field(default_factory=dict)
    """The cause, for each scan that was drawn and could not be labelled."""
    incomplete: bool = False
    """Whether something failed that might not fail again."""
    keep_maps: bool = False
    """Whether the same scans will be relays for other atlases too."""

    def pool(self, side: str, *, mirrored: bool) -> list[str]:
        """The bundles that may serve one side."""
        files = [str(file) for own in self.files.values() for file in own]
        same_side = [file for file in files if _summary(file).side == side]
        return same_side if same_side and not mirrored else files

    def provenance(self) -> dict[str, Any]:
        """What a sidecar says of them."""
        files = [file for own in self.files.values() for file in own]
        return {
            "Scans": list(self.files),
            "LeftOut": list(self.left_out),
            "Atlases": max(_summary(file).atlases for file in files),
        }


def _summary(file: Path | str) -> "RelaySummary":
    from hippoflow.interfaces.stage_results import RelaySummary
    from hippoflow.io.store.codec import load

    return load(RelaySummary, file)


def require_cohort(scans: int, remedy: str) -> None:
    """Refuse a cohort that is too small to draw relays from."""
    if scans < FEWEST_RELAYS:
        raise UsageError(
            f"MAGeT draws its templates from the cohort, which needs at least {FEWEST_RELAYS} "
            f"scans and has {scans}. {remedy}"
        )


def label_relays(
    builders: Sequence[tuple[str, Callable[[], "Workflow"]]],
    settings: RunSettings,
    *,
    on_progress: OnProgress = None,
) -> dict[str, Outcome]:
    """Run each named builder of an `init_relay_wf`. One that fails does not stop the others."""
    ended = 0

    def follow(event: Progress) -> None:
        nonlocal ended
        ended += event.outcome is not None
        if on_progress:
            on_progress(Progress("templates", event.node, ended, len(builders)))

    jobs = [Job(name, partial(str, name), build) for name, build in builders]
    with run_folder(settings.work_dir) as records:  # relays have no status of their own
        own = replace(settings.waiting, out_dir=records, stop_on_first_crash=False)
        return {outcome.name: outcome for outcome in run_jobs(jobs, own, on_progress=follow)}


def gather_relays(outcomes: Mapping[str, Outcome], *, keep_maps: bool = False) -> Relays:
    """Return the relays that were labelled, in order of name, with a warning for each of the others."""
    done = {name: one for name, one in sorted(outcomes.items()) if one.state == "done"}
    failed = {name: one for name, one in sorted(outcomes.items()) if name not in done}
    for name, outcome in failed.items():
        logger.warning("%s is left out of the templates: %s", name, outcome.cause)
    for name, outcome in done.items():
        for cause in outcome.dropped.values():
            logger.warning("An atlas is left out of the template %s: %s", name, cause)
    incomplete = any(one.dropped for one in done.values()) or any(
        one.exit_code not in _FAULTS_OF_THE_FILE for one in failed.values()
    )
    if len(done) < FEWEST_RELAYS:
        raise (HippoflowError if incomplete else DataError)(
            f"Only {len(done)} of the {len(outcomes)} scans drawn as templates could be labelled, "
            f"and MAGeT needs {FEWEST_RELAYS}. Mend the others, or choose another workflow."
        )
    return Relays(
        {name: outcome.out_files for name, outcome in done.items()},
        {name: outcome.cause or "" for name, outcome in failed.items()},
        incomplete,
        keep_maps,
    )
