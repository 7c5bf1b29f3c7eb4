"""`hippoflow.segment`: one scan in, labels, probabilities and volumes out."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib

from hippoflow.errors import HippoflowError, UsageError
from hippoflow.interfaces.isolation import isolated
from hippoflow.io.images.in_memory import image_name, save_scan
from hippoflow.io.images.scans import as_nifti, read_grid
from hippoflow.io.library.manifest import open_library
from hippoflow.io.measures import derive, measure_result, own_columns
from hippoflow.nodes.core.types import SIDES, Quality, Side
from hippoflow.nodes.measure.labelling import to_scan_grid
from hippoflow.pipelines.engine.run import RunSettings, node_outputs
from hippoflow.pipelines.workflows import workflow_settings


@dataclass(frozen=True)
class Segmentation:
    """One scan's result. The images are on the scan's own grid."""

    labels: nib.Nifti1Image
    """17 in the left hippocampus and 53 in the right."""
    parts: nib.Nifti1Image | None
    """Part k is 100 + k on the left and 200 + k on the right. None if the library has no parts."""
    probabilities: dict[Side, nib.Nifti1Image]
    volumes: dict[str, float]
    """`left_mm3`, `right_mm3`, those of the parts, and for a whole head `icv_mm3`."""
    quality: Quality


def segment(
    t1: str | PathLike[str] | nib.spatialimages.SpatialImage,
    library: str | PathLike[str] | None = None,
    workflow: str = "default",
    *,
    parameters: Mapping[str, Any] | None = None,
    cropped: Side | None = None,
    work_dir: str | PathLike[str] | None = None,
    nprocs: int = 1,
) -> Segmentation:
    """Segment a T1-weighted scan, given as a file or a nibabel image.

    `parameters` are those of `--set`, such as `{"fusion.beta": 1}`. Nothing is kept unless
    `work_dir` names a cache. Bad input raises a `hippoflow.errors.HippoflowError`.

    The caller's environment and current folder stay as they are. If other threads are running, as
    in a notebook, the work is done in a helper process, so that they see no change either.
    """
    if cropped not in (None, *SIDES):
        raise UsageError(f"cropped is {cropped!r}. Give 'left', 'right' or None.")
    with TemporaryDirectory(prefix="hippoflow-") as scratch:
        if isinstance(t1, nib.spatialimages.SpatialImage):
            path, name = Path(scratch).absolute() / "scan.nii", image_name(t1)
            save_scan(t1, path)
        else:
            path = Path(t1).absolute()
            name = str(path)
        task = partial(
            _segment_file,
            path,
            library=None if library is None else Path(library).absolute(),
            workflow=workflow,
            overrides=[f"{key}={json.dumps(value)}" for key, value in (parameters or {}).items()],
            cropped=cropped,
            folder=Path(work_dir or scratch).absolute(),
            nprocs=nprocs,
        )
        try:
            return isolated(task)
        except HippoflowError as error:
            error.args = (str(error).replace(str(path), name),)
            raise


def _segment_file(
    path: Path,
    *,
    library: Path | None,
    workflow: str,
    overrides: Sequence[str],
    cropped: Side | None,
    folder: Path,
    nprocs: int,
) -> Segmentation:
    grid = read_grid(path)
    from nipype import Workflow

    from hippoflow.interfaces.measure import gather
    from hippoflow.pipelines.engine.graph import collect
    from hippoflow.pipelines.recipe import complete
    from hippoflow.pipelines.scan import init_scan_wf

    atlases = open_library(library)
    recipe = complete(workflow_settings(workflow, overrides=overrides), atlases)
    graph, scan = (
        Workflow("segment"),
        init_scan_wf(library=atlases, recipe=recipe, cropped=cropped),
    )
    scan.get_node("inputnode").inputs.t1w = str(path)
    sides = collect(graph, "sides", [(scan, "outputnode.side_files")])
    located = None if cropped else collect(graph, "location", [(scan, "outputnode.location")])
    outputs = node_outputs(
        graph,
        RunSettings(folder, folder, plugin="Linear" if nprocs == 1 else "MultiProc", nprocs=nprocs),
    )
    result = gather(
        located and outputs[located.name]["out"][0],
        outputs[sides.name]["out"],
        atlases,
        str(path),
    )
    found = to_scan_grid(result, grid.shape, grid.affine)
    numbers = measure_result(result) | {"icv_mm3": result.icv_mm3 or math.nan}
    numbers |= derive(numbers)
    own = [column.name for column in own_columns([numbers])]
    return Segmentation(
        labels=as_nifti(found.whole, grid),
        parts=as_nifti(found.parts, grid) if len(result.part_names) > 1 else None,
        probabilities={
            side: as_nifti(values, grid) for side, values in found.probabilities.items()
        },
        volumes={name: numbers[name] for name in own if math.isfinite(numbers.get(name, math.nan))},
        quality=result.quality,
    )
