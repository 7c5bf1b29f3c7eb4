"""The graph in which a library learns from itself: calibration, corrector and expected accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nipype import Node, Workflow

from hippoflow.interfaces.learn import Calibrate, EstimateAccuracy, FitProtocol, TrainNetwork
from hippoflow.interfaces.leave_one_out import LeaveOneOut
from hippoflow.interfaces.stage_results import Calibration, HeldOutScores
from hippoflow.io.library.manifest import Library, open_library
from hippoflow.io.store.bundles import read_bundle
from hippoflow.io.store.codec import encode, load
from hippoflow.io.store.packing import pack_corrector
from hippoflow.nodes.core.shuffling import shuffled
from hippoflow.nodes.correct.corrector import Corrector
from hippoflow.nodes.correct.protocol import LEAST_DICE, Protocol
from hippoflow.nodes.learn.leave_one_out import halves, spread
from hippoflow.nodes.learn.plan import CaseCopy, simulated_copies
from hippoflow.pipelines.engine.graph import collect, stage_node
from hippoflow.pipelines.engine.run import OnProgress, RunSettings, run_workflow
from hippoflow.pipelines.recipe import CALIBRATED, complete
from hippoflow.pipelines.workflows import workflow_settings

FEWEST_FOR_CALIBRATION, FEWEST_FOR_CORRECTOR = 3, 6
"""People. Below these, leave-one-out says too little about the library as a whole."""

MOST_CASES, MOST_CALIBRATION_CASES = 400, 20
"""Hippocampi. The caps bound the time that learning takes; every atlas still serves in fusion."""

_MOST_PROTOCOL_CASES = 40
_SLICE_PURITY = 0.99
_SCANNERS_A_CASE, _MOST_SCANNERS = 8, 240
_MOST_BLIND_COPIES = 400
"""The accuracy estimate learns from no more simulations than this, and scores no more."""
_GOING_ON = {"learning_rate": 5e-4, "disturbance": 1.2, "penalty": 0.03}
"""From the built-in corrector, a gentler training keeps more of what it knows."""
START_NOTE = (
    "The corrector was trained on from the built-in one, which comes from the Medical "
    "Segmentation Decathlon (CC BY-SA 4.0). `--from-scratch` builds one that does not."
)


@dataclass(frozen=True)
class Case:
    """A traced hippocampus to learn from, and the group that is left out when it is segmented."""

    bundle: Path
    group: str


@dataclass(frozen=True)
class LearningOptions:
    """What is to be learned."""

    calibrations: Sequence[str] = CALIBRATED
    """The corrector is trained only where `default` is among them."""
    estimate: bool = True
    networks: int | None = None
    """None is two."""
    aged: int | None = None
    """How many cases are simulated as older. None, here and below, goes by the library's size."""
    from_scratch: bool = False
    """Whether not to start from the built-in corrector."""
    seed: int = 0
    keep_registrations: bool = False
    parts_by_slice: bool | None = None
    """None decides from the tracings."""
    training: tuple[tuple[str, Any], ...] = ()
    """Overrides of `TrainingParameters`."""
    scanners: int | None = None
    """How many cases are simulated as from another scanner."""


def learn(
    library: Library,
    cases: Sequence[Case],
    options: LearningOptions,
    settings: RunSettings,
    *,
    on_progress: OnProgress = None,
) -> dict[str, Any]:
    """Learn from the cases, and return the calibrations, corrector and accuracy for `write_library`."""
    people = len({case.group for case in cases})
    notes: list[str] = []
    learned: dict[str, Any] = {"notes": notes}
    protocol = None
    if "default" in options.calibrations:
        protocol = learn_protocol(cases, settings)
        if (fitted := load(Protocol, protocol)).dice >= LEAST_DICE:
            learned["protocol"] = encode(fitted)
        else:
            protocol = None
            notes.append(
                f"The box network draws these tracings at a Dice of only {fitted.dice:.2f}, so it "
                "serves only to keep fluid and plexus out."
            )
    if people < FEWEST_FOR_CORRECTOR:
        notes.append(
            f"No corrector or accuracy estimate: they need atlases of {FEWEST_FOR_CORRECTOR} "
            f"people, and there are {people}."
        )
    if people < FEWEST_FOR_CALIBRATION:
        few = (
            "The level set keeps its default weights: calibration needs "
            f"{FEWEST_FOR_CALIBRATION} people."
        )
        return learned | {"notes": [few, *notes]}
    if not options.calibrations:
        return {}
    if len(cases) > MOST_CASES:
        notes.append(
            f"Learned from {MOST_CASES} of the {len(cases)} hippocampi. All serve as atlases."
        )
    cases = spread(cases, MOST_CASES)
    by_slice = options.parts_by_slice
    if by_slice is None:
        purity = np.mean(
            [read_bundle(case.bundle, ["slice_purity"])["slice_purity"] for case in cases]
        )
        by_slice = bool(len(library.part_names) > 1 and purity > _SLICE_PURITY)
    start = None if options.from_scratch else _starting_corrector(cases)
    workflow = init_learning_wf(
        library=library,
        cases=cases,
        options=options,
        parts_by_slice=by_slice,
        start=start,
        protocol=protocol,
    )
    files = run_workflow(workflow, settings, on_progress=on_progress)

    def results(prefix: str) -> list[str]:
        return [files[node] for node in sorted(files) if node.startswith(prefix)]

    learned["calibrations"] = {
        name: load(Calibration, files[f"calibrate_{name}"]).weights for name in options.calibrations
    }
    if networks := [load(Corrector, file).networks[0] for file in results("train")]:
        learned["corrector"] = pack_corrector(Corrector(networks, by_slice))
        learned["pretrained"] = start is not None
        learned["scanners"] = _scanners(len(cases), options)
        notes += [START_NOTE] if start else []
    if scores := [load(HeldOutScores, file) for file in results("estimate")]:
        learned["accuracy"] = {
            "method": "each half of the people scored by what the other half alone taught",
            "cases": [case for half in scores for case in half.cases],
            "simulated_cases": [case for half in scores for case in half.simulated_cases],
        }
    return learned


def learn_protocol(cases: Sequence[Case], settings: RunSettings) -> Path:
    """Fit the box network to the cases' tracings, and return the bundle of the `Protocol`."""
    workflow = Workflow("protocol")
    stage = FitProtocol(atlas_files=[one.bundle for one in spread(cases, _MOST_PROTOCOL_CASES)])
    workflow.add_nodes([stage_node(stage, name="fit", mem_gb=0.8, seconds=10)])
    return Path(run_workflow(workflow, settings)["fit"])


def init_learning_wf(
    *,
    library: Library,
    cases: Sequence[Case],
    options: LearningOptions,
    parts_by_slice: bool,
    start: Path | None = None,
    name: str = "learning",
    protocol: Path | None = None,
) -> Workflow:
    """Build the graph that segments each case and its simulated copies, and learns from them."""
    workflow = Workflow(name)
    recipes = {key: complete(workflow_settings(key)) for key in options.calibrations}
    groups = list(dict.fromkeys(case.group for case in cases))
    networks = 2 if options.networks is None else options.networks
    enough = "default" in recipes and len(groups) >= FEWEST_FOR_CORRECTOR
    train = enough and bool(networks or options.estimate)
    sides = list(halves(groups)) if train and options.estimate else []
    clean = [CaseCopy(index) for index in range(len(cases))]
    scanners = _scanners(len(cases), options)
    aged = scanners // 4 if options.aged is None else options.aged
    simulated = simulated_copies(len(cases), scanners, aged, options.seed) if train else []
    older = simulated_copies(len(cases), 0, min(aged, 4, len(cases) // 4), options.seed)
    calibrating = spread(clean, MOST_CALIBRATION_CASES - 4) + older
    # Not evenly, or the kinds of scanner that go round with the seed could be passed over.
    scored = shuffled(simulated, options.seed)[:_MOST_BLIND_COPIES]
    blind = {*clean, *older, *scored} if sides else set()
    segmented: dict[CaseCopy, Node] = {}
    for number, one in enumerate(dict.fromkeys(calibrating + (clean + simulated) * train)):
        case = cases[one.case]
        stage = LeaveOneOut(
            library=library.folder,
            atlas_file=case.bundle,
            group=case.group,
            parameters=recipes if one in calibrating else {"default": recipes["default"]},
            atrophy_seed=one.atrophy_seed,
            scanner_seed=one.scanner_seed,
            other_half=sides[case.group in sides[0]] if one in blind else [],
            keep_registrations=options.keep_registrations,
            **({"protocol_file": protocol} if protocol else {}),
        )
        segmented[one] = stage_node(stage, name=f"leave_one_out{number:03d}", mem_gb=0.6, seconds=2)

    def feed(node: Node, field: str, copies: Sequence[CaseCopy]) -> Node:
        if copies:
            nodes = [segmented[one] for one in copies]
            workflow.connect(
                collect(workflow, f"{field}_of_{node.name}", nodes), "out", node, field
            )
        return node

    def among(copies: Sequence[CaseCopy], people: Sequence[str]) -> list[CaseCopy]:
        return [one for one in copies if cases[one.case].group in people]

    calibrations = {
        key: feed(
            stage_node(Calibrate(workflow=key), name=f"calibrate_{key}", mem_gb=0.6, seconds=40),
            "rehearsal_files",
            calibrating,
        )
        for key in recipes
    }
    common = {"parts": len(library.part_names)} | ({"start_file": start} if start else {})
    size: dict[str, Any] = {"mem_gb": 0.6, "seconds": 60 + 2 * len(cases)}
    # However many simulations there are, the scans as they are make up a good part of what is shown.
    shown = clean * max(1, round(len(simulated) / len(clean) * (0.6 if start else 0.2))) + older
    for number in range(networks * train):
        stage = TrainNetwork(
            **common,
            seed=100 * options.seed + number,
            parameters=_training(len(cases), options, start),
        )
        node = stage_node(stage, name=f"train{number}", **size)
        feed(node, "rehearsal_files", shown + simulated)
        workflow.connect(calibrations["default"], "out_file", node, "calibration_file")
    for number, (half, others) in enumerate(zip(sides, sides[::-1], strict=True)):
        places = {one.case: place for place, one in enumerate(among(clean, others))}
        stage = EstimateAccuracy(
            **common,
            originals=[
                -1 if one.atrophy_seed else places[one.case] for one in among(scored, others)
            ],
            seed=options.seed,
            parts_by_slice=parts_by_slice,
            parameters=_training(len(cases) // 2, options, start, most=3_000_000),
        )
        node = stage_node(stage, name=f"estimate{number}", **size)
        feed(node, "rehearsal_files", among(shown + scored, half))
        feed(node, "calibration_files", spread(among(clean, half), MOST_CALIBRATION_CASES // 2))
        feed(node, "held_out_files", among(clean, others))
        feed(node, "simulated_files", among(scored, others))
    return workflow


def _scanners(cases: int, options: LearningOptions) -> int:
    if options.scanners is None:
        return min(_SCANNERS_A_CASE * cases, _MOST_SCANNERS)
    return options.scanners


def _starting_corrector(cases: Sequence[Case]) -> Path | None:
    """The built-in corrector, for whole heads alone: crops may be the very ones that taught it."""
    whole = all(
        read_bundle(case.bundle, ["valid"])["valid"].mean() > 0.95 for case in spread(cases, 30)
    )
    builtin = open_library() if whole else None
    return builtin.path(builtin.corrector) if builtin and builtin.corrector else None


def _training(
    cases: int, options: LearningOptions, start: Path | None, most: float = np.inf
) -> dict[str, Any]:
    """More tracings bear a longer training."""
    parameters = {"samples": min(40_000 * cases, 5_000_000), **(_GOING_ON if start else {})}
    parameters |= dict(options.training)
    return parameters | {"samples": min(parameters["samples"], most)}
