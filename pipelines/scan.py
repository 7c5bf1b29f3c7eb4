"""The graph of one scan. Each builder can be nested in a user's own Nipype workflow."""

from collections.abc import Sequence
from itertools import product

from nipype import Node, Workflow

from hippoflow.interfaces.sample import SampleImage
from hippoflow.interfaces.write import WriteResults
from hippoflow.io.library.manifest import Library, open_library
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.samples import SampleSource
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.pipelines.boxes import init_boxes_wf
from hippoflow.pipelines.engine.graph import collect, identity, stage_node
from hippoflow.pipelines.recipe import complete, is_default
from hippoflow.pipelines.relays import Relays
from hippoflow.pipelines.side import init_side_wf
from hippoflow.pipelines.workflows import Settings, workflow_settings


def init_scan_wf(
    *,
    library: Library | None = None,
    workflow_name: str = "default",
    recipe: Settings | None = None,
    templates: Relays | None = None,
    names: ScanNames | None = None,
    cropped: Side | None = None,
    save_maps: bool = False,
    name: str = "hippoflow",
    surfaces: bool = False,
    samples: Sequence[SampleSource] = (),
) -> Workflow:
    """Build the graph that segments the scan at `inputnode.t1w`.

    Its `outputnode` has `left` and `right`, the bundles of each side's probabilities on its box;
    `location` and `side_files`, which `gather` takes; and `out_files`, the outputs written.

    Args:
        library: From `open_library`. None is the built-in library.
        workflow_name: The name that the outputs record, and the source of a missing `recipe`.
        recipe: Every parameter, from `complete`.
        templates: MAGeT's labelled relays, for a recipe with a `templates` stage.
        names: Where the outputs go. Without it, none are written.
        cropped: "left" or "right", if the image is a crop round that hippocampus.
        save_maps: Whether to write the fused probabilities and the 3GDB map too.
        name: The graph's name in Nipype.
        surfaces: Whether to write each side's surface too.
        samples: Other images to measure in a whole head. `sample_files` lists their bundles.
    """
    library = library or open_library()
    recipe = recipe or complete(workflow_settings(workflow_name), library)
    sides = (cropped,) if cropped else SIDES
    workflow = Workflow(name)
    inputnode, outputnode = (
        identity("inputnode", "t1w"),
        identity("outputnode", "out_files", "location", "side_files", "sample_files", *sides),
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
    files = collect(
        workflow, "files", [(branch, "outputnode.files") for branch in branches], nested=True
    )
    workflow.connect(files, "out", outputnode, "side_files")
    if not cropped:
        workflow.connect(boxes, "outputnode.location", outputnode, "location")
    sampled = _add_samples(workflow, boxes, samples)
    if sampled:
        workflow.connect(sampled, "out", outputnode, "sample_files")
    if names is not None:
        writer = WriteResults(
            library=library.folder,
            out_dir=names.out_dir.absolute(),
            relative_folder=names.relative_folder.as_posix(),
            prefix=names.prefix,
            workflow=workflow_name,
            recipe=recipe,
            is_default=is_default(recipe, library),
            save_maps=save_maps,
            surfaces=surfaces,
            samples=list(samples),
        )
        if templates:
            writer.inputs.templates = templates.provenance()
            writer.inputs.templates_incomplete = templates.incomplete
        write = stage_node(writer, name="write", mem_gb=0.8, seconds=1.5)
        workflow.connect(
            [
                (inputnode, write, [("t1w", "in_file")]),
                (files, write, [("out", "side_files")]),
                (write, outputnode, [("out_files", "out_files")]),
                *([] if cropped else [(boxes, write, [("outputnode.location", "location_file")])]),
                *([(sampled, write, [("out", "sample_files")])] if sampled else []),
            ]
        )
    return workflow


def _add_samples(
    workflow: Workflow, boxes: Workflow, samples: Sequence[SampleSource]
) -> Node | None:
    """Add a node for each image that has a file, and return the node that lists their bundles."""
    nodes = [
        stage_node(
            SampleImage(in_file=one.path, aligned=one.aligned),
            name=f"sample{number}",
            mem_gb=1.0,
            seconds=3,
        )
        for number, one in enumerate(samples)
        if one.path
    ]
    for node, field in product(nodes, ("location", *SIDES)):
        workflow.connect(boxes, f"outputnode.{field}", node, f"{field}_file")
    return collect(workflow, "samples", nodes) if nodes else None
