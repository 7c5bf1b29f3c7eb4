"""The graph that registers a library's atlases to one box."""

from nipype import Workflow

from hippoflow.interfaces.register import RegisterAtlas, SelectAtlases
from hippoflow.io.library.manifest import Library
from hippoflow.nodes.core.types import Side
from hippoflow.nodes.methods import SOLVERS
from hippoflow.nodes.register.atlas import SelectionParameters, atlas_pool
from hippoflow.pipelines.engine.graph import collect, identity, stage_node
from hippoflow.pipelines.workflows import Settings


def init_registration_wf(
    *, side: Side, library: Library, recipe: Settings, name: str = "atlases"
) -> Workflow:
    """Build the graph that chooses atlases of `library` for one `side`, and registers each.

    It leads from `inputnode.box` to `outputnode.atlases`. `recipe` comes from `complete`.
    """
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
    seconds = SOLVERS[recipe["registration"]["method"]].seconds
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
