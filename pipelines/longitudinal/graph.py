"""The graph of one person: average the visits, segment the average, measure each visit."""

from collections.abc import Mapping, Sequence

from nipype import Node, Workflow

from hippoflow.interfaces.base import Stage
from hippoflow.interfaces.longitudinal import (
    AverageVisits,
    AwaitVisit,
    CompareHeads,
    CutPatches,
    MeasureVisits,
)
from hippoflow.interfaces.write_longitudinal import WriteLongitudinal
from hippoflow.io.library.manifest import Library
from hippoflow.io.longitudinal.visits import Visit
from hippoflow.io.outputs.names import ScanNames
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.pipelines.boxes import init_boxes_wf
from hippoflow.pipelines.engine.graph import collect, identity, stage_node
from hippoflow.pipelines.relays import Relays
from hippoflow.pipelines.side import init_side_wf
from hippoflow.pipelines.workflows import Settings


def init_person_wf(
    *,
    visits: Sequence[Visit],
    library: Library,
    recipe: Settings,
    templates: Relays | None = None,
    cropped: Side | None = None,
    left_out: Mapping[str, str] | None = None,
    awaited: bool = False,
    name: str = "longitudinal",
) -> Workflow:
    """Write the longitudinal results of visits that have their own: `outputnode.out_files`.

    Their boxes are found in the cache. If some visits' own jobs are still `awaited`, all are judged
    when this one runs. `left_out` says why each of the person's other visits is not among these.
    """
    sides = (cropped,) if cropped else SIDES
    count, scans = len(visits), [visit.names for visit in visits]
    workflow, outputnode = Workflow(name), identity("outputnode", "out_files")
    prepared = [
        init_visit_wf(
            visit=visit,
            recipe=recipe,
            cropped=cropped,
            judged_among=scans if awaited else [],
            name=f"visit{number}",
        )
        for number, visit in enumerate(visits, 1)
    ]

    def of_all(field: str) -> Node:
        return collect(workflow, f"all_{field}", [(one, f"outputnode.{field}") for one in prepared])

    patches, side_files = of_all("patches"), []
    for side in sides:
        boxes = of_all(side)
        average = stage_node(
            AverageVisits(side=side),
            name=f"average_{side}",
            mem_gb=0.5 + 0.01 * count,
            seconds=0.3 + 0.3 * count,
        )
        segment = init_side_wf(side=side, library=library, recipe=recipe, templates=templates)
        measure = stage_node(
            MeasureVisits(side=side, visits=scans),
            name=f"measure_{side}",
            mem_gb=0.5 + 0.01 * count,
            seconds=0.3 + 0.3 * count,
        )
        workflow.connect(
            [
                *((boxes, node, [("out", "box_files")]) for node in (average, measure)),
                *((patches, node, [("out", "patch_files")]) for node in (average, measure)),
                (average, measure, [("out_file", "average_file")]),
                (segment, measure, [("outputnode.result", "result_file")]),
            ]
        )
        # A lone visit is its own average, and the segmentation of its box is in the cache.
        source = (prepared[0], f"outputnode.{side}") if count == 1 else (average, "out_file")
        workflow.connect(*source, segment, "inputnode.box")
        made = [average, (segment, "outputnode.result"), measure, (boxes, "out")]
        side_files.append((collect(workflow, f"files_{side}", made), "out"))

    write = stage_node(
        WriteLongitudinal(
            visits=list(visits), left_out=dict(left_out or {}), library=library.folder
        ),
        name="write",
        mem_gb=0.8,
        seconds=0.7 * count,
    )
    files = collect(workflow, "files", side_files, nested=True)
    workflow.connect(
        [(files, write, [("out", "side_files")]), (write, outputnode, [("out_files", "out_files")])]
    )
    if not cropped:
        heads = stage_node(CompareHeads(), name="heads", mem_gb=0.5, seconds=0.2 * count)
        workflow.connect(
            [
                (of_all("location"), heads, [("out", "location_files")]),
                (patches, heads, [("out", "patch_files")]),
                (heads, write, [("out_file", "heads_file")]),
            ]
        )
    return workflow


def init_visit_wf(
    *,
    visit: Visit,
    recipe: Settings,
    cropped: Side | None,
    judged_among: list[ScanNames],
    name: str,
) -> Workflow:
    """One visit's boxes and `outputnode.patches`, which is dropped if any step fails."""
    sides = (cropped,) if cropped else SIDES
    workflow, outputnode = Workflow(name), identity("outputnode", "patches", "location", *sides)
    if judged_among:
        gate = AwaitVisit(in_file=visit.scan, name=visit.names.prefix, visits=judged_among)
        scan = stage_node(gate, name="finished", mem_gb=0.3, seconds=0.2 * len(judged_among))
    else:
        scan = identity("inputnode", "out_file")
        scan.inputs.out_file = str(visit.scan.absolute())
    boxes = init_boxes_wf(preprocess=recipe["preprocess"], sides=sides, cropped=bool(cropped))
    for node in map(boxes.get_node, boxes.list_node_names()):
        if isinstance(node.interface, Stage):
            node.interface.optional = True
    patches = stage_node(CutPatches(), name="patches", mem_gb=0.7, seconds=0.6)
    both = collect(workflow, "sides", [(boxes, f"outputnode.{side}") for side in sides])
    workflow.connect(
        [
            (scan, boxes, [("out_file", "inputnode.t1w")]),
            (scan, patches, [("out_file", "in_file")]),
            (both, patches, [("out", "box_files")]),
            (patches, outputnode, [("out_file", "patches")]),
            (boxes, outputnode, [(f"outputnode.{side}", side) for side in sides]),
        ]
    )
    if not cropped:
        workflow.connect(
            [
                (boxes, patches, [("outputnode.location", "location_file")]),
                (boxes, outputnode, [("outputnode.location", "location")]),
            ]
        )
    return workflow
