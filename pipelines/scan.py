"""The graph of one scan. Each builder can be nested in a user's own Nipype workflow."""

from collections.abc import Mapping, Sequence

from nipype import Node, Workflow

from hippoflow.errors import UsageError
from hippoflow.interfaces.atlases import RegisterAtlas, SelectAtlases
from hippoflow.interfaces.fsl import FslPreprocess, find_fsl
from hippoflow.interfaces.maget import LabelTemplate, ListTemplates, RankTemplates, RegisterTemplate
from hippoflow.interfaces.preparation import CutBox, Locate
from hippoflow.interfaces.results import WriteResults
from hippoflow.interfaces.segmentation import Correct, FuseLabels, Refine, ReliabilityMap
from hippoflow.io.library import Library, open_library
from hippoflow.io.names import ScanNames
from hippoflow.nodes.atlas import SelectionParameters, atlas_pool
from hippoflow.nodes.types import SIDES, Side
from hippoflow.pipelines.graph import collect, identity, stage_node
from hippoflow.pipelines.recipe import complete, needs_phases
from hippoflow.pipelines.templates import Templates
from hippoflow.pipelines.workflows import Settings, workflow_settings

_REGISTRATION_SECONDS = {"greedy": 0.1, "picsl": 1.0, "syn": 5.0}


def init_boxes_wf(
    *, preprocess: dict, sides: Sequence[Side] = SIDES, cropped: bool = False, name: str = "boxes"
) -> Workflow:
    """From `inputnode.t1w` to `outputnode.left` and `.right`, the boxes, and `.location`."""
    workflow = Workflow(name)
    inputnode, outputnode = identity("inputnode", "t1w"), identity("outputnode", "location", *sides)
    located = None
    if not cropped:
        located = stage_node(Locate(parameters=preprocess), name="locate", mem_gb=0.8, seconds=3)
        workflow.connect(inputnode, "t1w", located, "in_file")
        if preprocess["method"] == "fsl":
            fsl = stage_node(
                FslPreprocess(parameters=preprocess, fsl_version=find_fsl()),
                name="fsl",
                mem_gb=2,
                seconds=600,
            )
            workflow.connect(
                [
                    (inputnode, fsl, [("t1w", "in_file")]),
                    (located, fsl, [("out_file", "location_file")]),
                ]
            )
            located = fsl
        workflow.connect(located, "out_file", outputnode, "location")
    for side in sides:
        box = stage_node(CutBox(side=side), name=side, mem_gb=0.7, seconds=1.5)
        workflow.connect(
            [(inputnode, box, [("t1w", "in_file")]), (box, outputnode, [("out_file", side)])]
        )
        if located:
            workflow.connect(located, "out_file", box, "location_file")
    return workflow


def init_registration_wf(
    *, side: Side, library: Library, recipe: Settings, name: str = "atlases"
) -> Workflow:
    """From `inputnode.box` to `outputnode.atlases`: the chosen atlases, one node each, in parallel."""
    workflow = Workflow(name)
    inputnode, outputnode = identity("inputnode", "box"), identity("outputnode", "atlases")
    choice = SelectionParameters(**recipe["atlases"])
    count = min(
        choice.count, len(atlas_pool(side, [entry.side for entry in library.entries], choice))
    )
    select = stage_node(
        SelectAtlases(library=library.folder, parameters=recipe["atlases"]),
        name="select",
        mem_gb=0.3,
        seconds=0.1,
        cheap=True,
    )
    seconds = _REGISTRATION_SECONDS[recipe["registration"]["method"]]
    registrations = [
        stage_node(
            RegisterAtlas(library=library.folder, rank=rank, parameters=recipe["registration"]),
            name=f"register{rank:02d}",
            mem_gb=0.4,
            seconds=seconds,
        )
        for rank in range(count)
    ]
    workflow.connect(
        [
            *((inputnode, node, [("box", "box_file")]) for node in (select, *registrations)),
            *((select, node, [("out_file", "selection_file")]) for node in registrations),
        ]
    )
    workflow.connect(collect(workflow, "gather", registrations), "out", outputnode, "atlases")
    return workflow


def init_template_wf(
    *, sides: Sequence[Side], library: Library, recipe: Settings, name: str = "template"
) -> Workflow:
    """Label one of MAGeT's templates, from `inputnode.left` and `.right`, its boxes."""
    workflow, inputnode = Workflow(name), identity("inputnode", *sides)
    labelled = []
    for side in sides:
        atlases = init_registration_wf(side=side, library=library, recipe=recipe, name=side)
        label = stage_node(LabelTemplate(), name=f"label_{side}", mem_gb=0.5, seconds=0.2)
        workflow.connect(
            [
                (inputnode, atlases, [(side, "inputnode.box")]),
                (inputnode, label, [(side, "box_file")]),
                (atlases, label, [("outputnode.atlases", "atlas_files")]),
            ]
        )
        labelled.append(label)
    listing = stage_node(ListTemplates(), name="listing", mem_gb=0.1, seconds=0, cheap=True)
    workflow.connect(collect(workflow, "files", labelled), "out", listing, "template_files")
    return workflow


def init_propagation_wf(
    *, side: Side, templates: Templates, recipe: Settings, name: str = "templates"
) -> Workflow:
    """As `init_registration_wf`, with the most similar of MAGeT's templates for atlases."""
    workflow = Workflow(name)
    inputnode, outputnode = identity("inputnode", "box"), identity("outputnode", "atlases")
    choice = recipe["templates"]
    pool = templates.pool(side, mirrored=choice["mirrored"])
    ranking = stage_node(
        RankTemplates(template_files=pool, parameters={"margin": choice["margin"]}),
        name="rank",
        mem_gb=0.7,
        seconds=0.3,
    )
    registrations = [
        stage_node(
            RegisterTemplate(
                template_files=pool,
                rank=rank,
                keep_map=templates.keep_maps,
                parameters=recipe["registration"],
            ),
            name=f"register{rank:02d}",
            mem_gb=0.6,
            seconds=_REGISTRATION_SECONDS[recipe["registration"]["method"]],
        )
        for rank in range(min(choice["top"], len(pool)))
    ]
    workflow.connect(
        [
            *((inputnode, node, [("box", "box_file")]) for node in (ranking, *registrations)),
            *((ranking, node, [("out_file", "ranking_file")]) for node in registrations),
        ]
    )
    workflow.connect(collect(workflow, "gather", registrations), "out", outputnode, "atlases")
    return workflow


def init_side_wf(
    *,
    side: Side,
    library: Library,
    recipe: Settings,
    templates: Templates | None = None,
    name: str | None = None,
) -> Workflow:
    """From `inputnode.box` to `outputnode.result`, and `.files`, which `WriteResults` takes."""
    workflow = Workflow(name or side)
    inputnode, outputnode = identity("inputnode", "box"), identity("outputnode", "result", "files")
    if "templates" not in recipe:
        atlases = init_registration_wf(side=side, library=library, recipe=recipe)
    elif templates:
        atlases = init_propagation_wf(side=side, templates=templates, recipe=recipe)
    else:
        raise UsageError(
            "MAGeT draws its templates from a cohort, so it cannot segment one scan alone. Give "
            "all the scans to the `hippoflow` command, or choose another workflow."
        )
    workflow.connect(inputnode, "box", atlases, "inputnode.box")
    made: dict[str, Node] = {}

    def add(node: Node, output: str) -> None:
        """Each stage is given all that the stages before it made."""
        workflow.connect(
            [
                (inputnode, node, [("box", "box_file")]),
                (atlases, node, [("outputnode.atlases", "atlas_files")]),
                *((earlier, node, [("out_file", field)]) for field, earlier in made.items()),
            ]
        )
        made[output] = node

    add(
        stage_node(FuseLabels(parameters=recipe["fusion"]), name="fuse", mem_gb=0.6, seconds=0.6),
        "fusion_file",
    )
    if needs_phases(recipe):
        add(
            stage_node(
                ReliabilityMap(parameters=recipe["reliability"]),
                name="reliability",
                mem_gb=0.5,
                seconds=0.3,
            ),
            "phases_file",
        )
    if recipe["refinement"]["method"] != "none" or recipe["correction"]["enabled"]:
        add(
            stage_node(
                Refine(parameters=recipe["refinement"]), name="refine", mem_gb=0.6, seconds=0.6
            ),
            "refined_file",
        )
    if recipe["correction"]["enabled"]:
        add(
            stage_node(Correct(library=library.folder), name="correct", mem_gb=0.6, seconds=0.4),
            "corrected_file",
        )
    result = made.get("corrected_file") or made.get("refined_file") or made["fusion_file"]
    phases = [made["phases_file"]] if "phases_file" in made else []
    files = collect(workflow, "files", [(inputnode, "box"), made["fusion_file"], result, *phases])
    workflow.connect(
        [(result, outputnode, [("out_file", "result")]), (files, outputnode, [("out", "files")])]
    )
    return workflow


def init_scan_wf(
    *,
    library: Library | None = None,
    workflow_name: str = "default",
    recipe: Settings | None = None,
    templates: Templates | None = None,
    names: ScanNames | None = None,
    cropped: Side | None = None,
    save_maps: bool = False,
    name: str = "hippoflow",
) -> Workflow:
    """Segment `inputnode.t1w`. With `names`, write its derivatives: `outputnode.out_files`.

    `outputnode.left` and `.right` are bundles with each side's probabilities on its box. The
    library defaults to the built-in one, and the recipe to that of the named workflow. Only a
    recipe with a `templates` stage takes `templates`.
    """
    library = library or open_library()
    recipe = recipe or complete(workflow_settings(workflow_name), library)
    sides = (cropped,) if cropped else SIDES
    workflow = Workflow(name)
    inputnode, outputnode = (
        identity("inputnode", "t1w"),
        identity("outputnode", "out_files", *sides),
    )
    boxes = init_boxes_wf(preprocess=recipe["preprocess"], sides=sides, cropped=bool(cropped))
    branches = [
        init_side_wf(side=side, library=library, recipe=recipe, templates=templates)
        for side in sides
    ]
    workflow.connect(
        [
            (inputnode, boxes, [("t1w", "inputnode.t1w")]),
            *(
                (boxes, branch, [(f"outputnode.{branch.name}", "inputnode.box")])
                for branch in branches
            ),
            *((branch, outputnode, [("outputnode.result", branch.name)]) for branch in branches),
        ]
    )
    if names is not None:
        writer = WriteResults(
            library=library.folder,
            out_dir=names.out_dir.absolute(),
            relative_folder=names.relative_folder.as_posix(),
            prefix=names.prefix,
            workflow=workflow_name,
            recipe=recipe,
            save_maps=save_maps,
        )
        if templates:
            writer.inputs.templates = templates.provenance()
            writer.inputs.templates_incomplete = templates.incomplete
        write = stage_node(writer, name="write", mem_gb=0.8, seconds=1.5)
        files = collect(
            workflow, "files", [(branch, "outputnode.files") for branch in branches], nested=True
        )
        workflow.connect(
            [
                (inputnode, write, [("t1w", "in_file")]),
                (files, write, [("out", "side_files")]),
                (write, outputnode, [("out_files", "out_files")]),
                *([] if cropped else [(boxes, write, [("outputnode.location", "location_file")])]),
            ]
        )
    return workflow


def result_files(files: Mapping[str, str]) -> tuple[str | None, list[list[str]]]:
    """From what `run_workflow` returns for `init_scan_wf`, the first arguments of `gather`."""
    sides = []
    for side in SIDES:
        if f"boxes.{side}" in files:
            result = next(
                files[node]
                for stage in ("correct", "refine", "fuse")
                if (node := f"{side}.{stage}") in files
            )
            phases = [files[node]] if (node := f"{side}.reliability") in files else []
            sides.append([files[f"boxes.{side}"], files[f"{side}.fuse"], result, *phases])
    return files.get("boxes.fsl") or files.get("boxes.locate"), sides
