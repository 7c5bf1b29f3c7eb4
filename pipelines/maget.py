"""MAGeT's graphs: atlases label relays, and relays label a box."""

from collections.abc import Sequence

from nipype import Workflow

from hippoflow.interfaces.maget import LabelRelay, ListRelays, RankRelays, RegisterRelay
from hippoflow.io.library.manifest import Library
from hippoflow.nodes.core.types import Side
from hippoflow.nodes.methods import SOLVERS
from hippoflow.pipelines.engine.graph import collect, identity, stage_node
from hippoflow.pipelines.registration import init_registration_wf
from hippoflow.pipelines.relays import Relays
from hippoflow.pipelines.workflows import Settings


def init_relay_wf(
    *, sides: Sequence[Side], library: Library, recipe: Settings, name: str = "template"
) -> Workflow:
    """Label one of MAGeT's relays, from `inputnode.left` and `.right`, its boxes."""
    workflow, inputnode = Workflow(name), identity("inputnode", *sides)
    labelled = []
    for side in sides:
        atlases = init_registration_wf(side=side, library=library, recipe=recipe, name=side)
        label = stage_node(LabelRelay(), name=f"label_{side}", mem_gb=0.5, seconds=0.2)
        workflow.connect(
            [
                (inputnode, atlases, [(side, "inputnode.box")]),
                (inputnode, label, [(side, "box_file")]),
                (atlases, label, [("outputnode.atlases", "atlas_files")]),
            ]
        )
        labelled.append(label)
    listing = stage_node(ListRelays(), name="listing", mem_gb=0.1, seconds=0, cheap=True)
    workflow.connect(collect(workflow, "files", labelled), "out", listing, "template_files")
    return workflow


def init_propagation_wf(
    *, side: Side, templates: Relays, recipe: Settings, name: str = "templates"
) -> Workflow:
    """Build the graph of `init_registration_wf`, with MAGeT's most similar relays as the atlases."""
    workflow = Workflow(name)
    inputnode, outputnode = identity("inputnode", "box"), identity("outputnode", "atlases")
    choice = recipe["templates"]
    pool = templates.pool(side, mirrored=choice["mirrored"])
    ranking = stage_node(
        RankRelays(template_files=pool, parameters={"margin": choice["margin"]}),
        name="rank",
        mem_gb=0.7,
        seconds=0.3,
    )
    registrations = [
        stage_node(
            RegisterRelay(
                template_files=pool,
                rank=rank,
                keep_map=templates.keep_maps,
                parameters=recipe["registration"],
            ),
            name=f"register{rank:02d}",
            mem_gb=0.6,
            seconds=SOLVERS[recipe["registration"]["method"]].seconds,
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
