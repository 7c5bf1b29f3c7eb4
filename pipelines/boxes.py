"""The graph from a scan to its boxes."""

from collections.abc import Sequence

from nipype import Workflow

from hippoflow.interfaces.fsl import FslPreprocess, find_fsl
from hippoflow.interfaces.prepare import CutBox, Locate
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.pipelines.engine.graph import identity, stage_node


def init_boxes_wf(
    *, preprocess: dict, sides: Sequence[Side] = SIDES, cropped: bool = False, name: str = "boxes"
) -> Workflow:
    """Build the graph that locates the brain in `inputnode.t1w`, and cuts a box for each side.

    Its `outputnode` has the bundles `left`, `right` and `location`. `preprocess` is that stage of
    a recipe. A `cropped` scan is already a box round the one side in `sides`, and is not located.
    """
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
        box = stage_node(
            CutBox(
                side=side, parameters={key: preprocess.get(key) for key in ("tissues", "contrast")}
            ),
            name=side,
            mem_gb=0.7,
            seconds=1.5,
        )
        workflow.connect(
            [(inputnode, box, [("t1w", "in_file")]), (box, outputnode, [("out_file", side)])]
        )
        if located:
            workflow.connect(located, "out_file", box, "location_file")
    return workflow
