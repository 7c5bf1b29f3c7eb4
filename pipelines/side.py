"""The graph of one hippocampus, from its box to its probabilities."""

from nipype import Node, Workflow

from hippoflow.errors import UsageError
from hippoflow.interfaces.correct import Consult, Correct
from hippoflow.interfaces.fuse import FuseLabels
from hippoflow.interfaces.refine import Refine, ReliabilityMap
from hippoflow.io.library.manifest import Library
from hippoflow.nodes.chain import needs_phases, needs_refinement
from hippoflow.nodes.core.types import Side
from hippoflow.pipelines.engine.graph import collect, identity, stage_node
from hippoflow.pipelines.maget import init_propagation_wf
from hippoflow.pipelines.registration import init_registration_wf
from hippoflow.pipelines.relays import Relays
from hippoflow.pipelines.workflows import Settings


def init_side_wf(
    *,
    side: Side,
    library: Library,
    recipe: Settings,
    templates: Relays | None = None,
    name: str | None = None,
) -> Workflow:
    """Build the graph that segments one `side`: register, fuse, refine, correct and consult.

    It leads from `inputnode.box` to `outputnode.result`, the probabilities, and `.files`, which
    `WriteResults` takes. The other arguments are those of `init_scan_wf`; `name` defaults to `side`.
    """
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
    if needs_refinement(recipe):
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
    if recipe["correction"].get("network"):
        stage = Consult(library=library.folder)
        consult = stage_node(stage, name="consult", mem_gb=0.5, seconds=0.3)
        workflow.connect(inputnode, "box", consult, "box_file")
        workflow.connect(result, "out_file", consult, "result_file")
        result = consult
    phases = [made["phases_file"]] if "phases_file" in made else []
    files = collect(workflow, "files", [(inputnode, "box"), made["fusion_file"], result, *phases])
    workflow.connect(
        [(result, outputnode, [("out_file", "result")]), (files, outputnode, [("out", "files")])]
    )
    return workflow
