"""`hippoflow.segment`: one scan in, labels, probabilities and volumes out."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel as nib
import numpy as np

from hippoflow.errors import HippoflowError, UsageError
from hippoflow.interfaces.isolation import isolated
from hippoflow.io.dicom.sources import is_dicom_source
from hippoflow.io.images.in_memory import image_name, save_scan
from hippoflow.io.images.scans import as_nifti, read_grid
from hippoflow.io.library.manifest import open_library
from hippoflow.io.measures import derive, measure_result, own_columns, sampled_values
from hippoflow.io.norms.calibration import Method, parameters_key, read_calibration
from hippoflow.io.norms.context import Context, read_sex, read_years
from hippoflow.io.norms.fitness import check_calibration
from hippoflow.io.norms.sources import from_sidecar
from hippoflow.io.norms.standing import Standing, standing_of
from hippoflow.io.outputs.frames import frames_of
from hippoflow.io.samples import SampleSource, check_names, file_sources
from hippoflow.nodes.core.types import CONTRASTS, SIDES, Contrast, Quality, Side
from hippoflow.nodes.measure.labelling import part_keys, to_scan_grid
from hippoflow.nodes.shape.centreline import has_axis
from hippoflow.nodes.shape.profile import Profile, profile
from hippoflow.nodes.shape.surface import Surface, surface
from hippoflow.pipelines.engine.run import RunSettings, node_outputs
from hippoflow.pipelines.workflows import workflow_settings
from hippoflow.version import __version__


@dataclass(frozen=True)
class Segmentation:
    """One scan's result. The images are on the scan's own grid."""

    labels: nib.Nifti1Image
    """17 in the left hippocampus and 53 in the right."""
    parts: nib.Nifti1Image | None
    """Part k is 100 + k on the left and 200 + k on the right. None if the library has no parts."""
    probabilities: dict[Side, nib.Nifti1Image]
    volumes: dict[str, float]
    """The known numbers of the scan's table, such as `left_mm3`, `left_error_mm3` and `icv_mm3`."""
    quality: Quality
    contrast: Contrast = "T1w"
    """What the scan was treated as."""
    profiles: dict[Side, Profile] = field(default_factory=dict)
    """`length_mm` and `area_mm2` at 40 places from head to tail. An all but empty side has none."""
    surfaces: dict[Side, Surface] = field(default_factory=dict)
    """If they were asked for: `vertices` in world mm, `faces`, and `size_mm` at each vertex."""
    missing_because: dict[str, str] = field(default_factory=dict)
    """For each sampled image that lacks a value in `volumes`, the cause."""
    standing: Standing = field(default_factory=Standing)
    """The `centiles` on the published curves with their `limits`, or else `missing_because`."""


def segment(
    t1: str | PathLike[str] | nib.spatialimages.SpatialImage,
    library: str | PathLike[str] | None = None,
    workflow: str = "default",
    *,
    parameters: Mapping[str, Any] | None = None,
    cropped: Side | None = None,
    work_dir: str | PathLike[str] | None = None,
    nprocs: int = 1,
    contrast: Contrast | None = None,
    surfaces: bool = False,
    samples: Mapping[str, str | PathLike[str] | nib.spatialimages.SpatialImage] | None = None,
    samples_aligned: bool = False,
    age: float | None = None,
    sex: str | None = None,
    calibration: str | PathLike[str] | None = None,
) -> Segmentation:
    """Segment the hippocampus in one scan, and return its labels and volumes.

    The caller's environment and current folder stay as they are. If other threads are running, as
    in a notebook, the work is done in a helper process, so that they see no change either.

    Args:
        t1: The scan, as a path or a nibabel image, or a DICOM folder or zip with one
            structural series, whose results lie on the grid that dcm2niix gives it.
        library: The folder of an atlas library. None is the built-in one.
        workflow: A name that `hippoflow workflows` lists, except `maget`, which needs a cohort.
        parameters: Changes as for `--set`, such as `{"fusion.beta": 1}`. NumPy values work too.
        cropped: "left" or "right", if the image is a crop round that hippocampus.
        work_dir: A folder for a cache between calls. Without it, nothing is kept.
        nprocs: The most cores to use.
        contrast: "T1w", "T2w", "FLAIR" or "PDw". None tells it from the image; a crop is then a T1.
        surfaces: Whether to return each side's surface too.
        samples: Other images of the same head to measure in the hippocampus, as paths or nibabel
            images by name, such as `{"FLAIR": "flair.nii.gz"}`.
        samples_aligned: Whether their headers already put them on the scan.
        age: In years, for centiles. None takes that of the DICOM header or the JSON sidecar, if any.
        sex: "F" or "M". None takes the header's too, or else a curve between the two.
        calibration: The group_calibration.json of your site, from `--reference-group`.

    Raises:
        HippoflowError: For bad input. A scan that only fails quality control still gives a result.
    """
    if cropped not in (None, *SIDES):
        raise UsageError(f"cropped is {cropped!r}. Give 'left', 'right' or None.")
    overrides = [] if parameters is None else _as_overrides(parameters)
    if contrast not in (None, *CONTRASTS):
        raise UsageError(f"contrast is {contrast!r}. Give one of {', '.join(CONTRASTS)}, or None.")
    overrides += [f"preprocess.contrast={contrast}"] if contrast else []
    told = _context(age, sex, calibration)
    with TemporaryDirectory(prefix="hippoflow-") as scratch:
        sources = _sample_sources(samples, Path(scratch), samples_aligned, cropped)
        if isinstance(t1, nib.spatialimages.SpatialImage):
            path, name = Path(scratch).absolute() / "scan.nii", image_name(t1)
            save_scan(t1, path)
        else:
            path = Path(t1).absolute()
            name = str(path)
            if is_dicom_source(path):
                from hippoflow.io.dicom.series import convert_only_series

                path = isolated(partial(convert_only_series, path, Path(scratch).absolute()))
        own = from_sidecar(path)
        task = partial(
            _segment_file,
            path,
            library=None if library is None else Path(library).absolute(),
            workflow=workflow,
            overrides=overrides,
            cropped=cropped,
            folder=Path(work_dir or scratch).absolute(),
            nprocs=nprocs,
            surfaces=surfaces,
            samples=sources,
            context=replace(told, years=told.years or own.years, sex=told.sex or own.sex),
        )
        try:
            return isolated(task)
        except HippoflowError as error:
            error.args = (str(error).replace(str(path), name),)
            raise


def _context(age: Any, sex: Any, calibration: str | PathLike[str] | None) -> Context:
    context = Context(read_years(age), read_sex(sex))
    if age is not None and context.years is None:
        raise UsageError(f"age is {age!r}. Give it in years, such as 71, or None.")
    if sex is not None and context.sex is None:
        raise UsageError(f"sex is {sex!r}. Give 'F', 'M' or None.")
    if calibration is None:
        return context
    return replace(context, calibration=read_calibration(Path(calibration)))


def _sample_sources(
    samples: Any, scratch: Path, aligned: bool, cropped: Side | None
) -> list[SampleSource]:
    """Check `samples`, and save those that are in memory in `scratch`."""
    samples = {} if samples is None else samples
    kinds = (str, PathLike, nib.spatialimages.SpatialImage)
    if not (isinstance(samples, Mapping) and all(isinstance(v, kinds) for v in samples.values())):
        raise UsageError('samples must map names to images, as in {"FLAIR": "flair.nii.gz"}.')
    check_names(samples)
    files = dict(samples)
    for name, image in samples.items():
        if isinstance(image, nib.spatialimages.SpatialImage):
            files[name] = scratch / f"sample-{name}.nii"
            save_scan(image, files[name])
    return file_sources(list(files.items()), aligned=aligned, cropped=bool(cropped))


def _as_overrides(parameters: Mapping[str, Any]) -> list[str]:
    """Spell `parameters` as the values of `--set`."""
    example = 'such as {"fusion.beta": 1}'
    if not isinstance(parameters, Mapping):
        raise UsageError(f"parameters is {parameters!r}. Give a dict, {example}.")
    overrides = []
    for key, value in parameters.items():
        if not isinstance(key, str) or "." not in key or "=" in key:
            raise UsageError(f"parameters has the key {key!r}. Write stage.parameter, {example}.")
        try:
            overrides.append(f"{key}={json.dumps(value, default=_plain)}")
        except (TypeError, ValueError):
            raise UsageError(
                f"{key} is {value!r}. Give a number, text, True, False, None or a list of them."
            ) from None
    return overrides


def _plain(value: Any) -> Any:
    """Convert a NumPy value or a path for JSON, and raise a TypeError for anything else."""
    if isinstance(value, np.floating):
        return float(str(value))  # so that float32(0.1) means 0.1
    if isinstance(value, np.ndarray):
        return list(value) if value.ndim else value[()]
    return value.item() if isinstance(value, np.integer | np.bool_) else fspath(value)


def _segment_file(
    path: Path,
    *,
    library: Path | None,
    workflow: str,
    overrides: Sequence[str],
    cropped: Side | None,
    folder: Path,
    nprocs: int,
    surfaces: bool,
    samples: Sequence[SampleSource],
    context: Context,
) -> Segmentation:
    grid = read_grid(path)
    from nipype import Workflow

    from hippoflow.interfaces.measure import gather
    from hippoflow.interfaces.sample import load_samples
    from hippoflow.io.outputs.samples import measure_image
    from hippoflow.pipelines.engine.graph import collect
    from hippoflow.pipelines.recipe import complete, is_default
    from hippoflow.pipelines.scan import init_scan_wf

    atlases = open_library(library)
    recipe = complete(workflow_settings(workflow, overrides=overrides), atlases)
    if site := context.calibration:
        wanted = [recipe["preprocess"]["contrast"] or site.method.contrast]
        check_calibration(site, atlases, workflow, recipe, wanted)
    graph, scan = (
        Workflow("segment"),
        init_scan_wf(library=atlases, recipe=recipe, cropped=cropped, samples=samples),
    )
    scan.get_node("inputnode").inputs.t1w = str(path)
    sides = collect(graph, "sides", [(scan, "outputnode.side_files")])
    located = None if cropped else collect(graph, "location", [(scan, "outputnode.location")])
    bundles = collect(graph, "samples", [(scan, "outputnode.sample_files")]) if samples else None
    outputs = node_outputs(
        graph,
        RunSettings(folder, folder, plugin="Linear" if nprocs == 1 else "MultiProc", nprocs=nprocs),
    )
    result = gather(
        located and outputs[located.name]["out"][0],
        outputs[sides.name]["out"],
        atlases,
        str(path),
        contrast=recipe["preprocess"]["contrast"],
        is_default=(as_learned := is_default(recipe, atlases)),
    )
    found = to_scan_grid(result, grid.shape, grid.affine)
    numbers = measure_result(result) | {"icv_mm3": result.icv_mm3 or math.nan}
    numbers |= derive(numbers)
    read = load_samples(samples, outputs[bundles.name]["out"] if bundles else [])
    images = {name: measure_image(name, one, result) for name, one in read.items()}
    for name, value in sampled_values(images, part_keys(result.part_names)).items():
        numbers[name] = value if isinstance(value, float) else math.nan
    method = Method(
        __version__,
        atlases.name,
        atlases.checksum,
        workflow,
        parameters_key(recipe),
        result.contrast,
    )
    standing = standing_of(
        {name: value for name, value in numbers.items() if math.isfinite(value)}
        | {"qc": result.quality.verdict, "icv_method": result.cranium and result.cranium.method},
        context,
        method,
        atlases.level if as_learned and result.contrast == "T1w" else None,
    )
    numbers |= {f"{name}_norm_centile": value for name, value in standing.centiles.items()}
    own = [column.name for column in own_columns([numbers])]
    frames = {side: one for side, one in frames_of(result).items() if has_axis(one, one.inside)}
    return Segmentation(
        labels=as_nifti(found.whole, grid),
        parts=as_nifti(found.parts, grid) if len(result.part_names) > 1 else None,
        probabilities={
            side: as_nifti(values, grid) for side, values in found.probabilities.items()
        },
        volumes={name: numbers[name] for name in own if math.isfinite(numbers.get(name, math.nan))},
        quality=result.quality,
        contrast=result.contrast,
        profiles={side: profile(one, one.inside) for side, one in frames.items()},
        surfaces={side: surface(one, one.inside) for side, one in frames.items() if surfaces},
        missing_because={n: why for n, one in images.items() if (why := one.missing_because)},
        standing=standing,
    )
