"""Cut the box round one hippocampus, standardise its intensities, and warp it to the template."""

from dataclasses import replace

import numpy as np

from hippoflow.errors import DataError
from hippoflow.nodes.core.affine import fit_affine
from hippoflow.nodes.core.axis import BOX_REACH, CORE_REACH
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import (
    MIRROR,
    grid_points,
    make_affine,
    sample,
    sample_cubic,
    sample_world,
    transform,
    within,
)
from hippoflow.nodes.core.template import Template
from hippoflow.nodes.core.types import (
    INTENSITY_RANGE,
    Affine,
    Box,
    Contrast,
    Image,
    Mask,
    Side,
    Volume,
    voxel_size,
)
from hippoflow.nodes.measure.quality.box_measures import (
    anatomy_measures,
    blank_share,
    box_measures,
    enhancement_measures,
    scan_measures,
    slice_thickness,
)
from hippoflow.nodes.prepare.box_network import read_box
from hippoflow.nodes.prepare.crop import find_in_crop
from hippoflow.nodes.prepare.enhancement import enhancing, without_enhancement
from hippoflow.nodes.prepare.hindbrain import slid_off, with_hindbrain
from hippoflow.nodes.prepare.locate import Location, upright
from hippoflow.nodes.prepare.tissues import classify_tissues, tissues_by_intensity
from hippoflow.nodes.register.greedy import GreedyParameters, register_greedy

TEMPLATE_FIT = GreedyParameters(
    iterations=(15, 25, 15), gradient_sigma=2.5, warp_sigma=0.6, step=0.7
)

_NATIVE_SIZES = (0.85, 1.15)
_LARGEST_BOX = 110
_MOST_UNSEEN = 0.2
"""With more of the hippocampus out of view, a local fit would slide into view and hide the loss."""
_SHOWN_RANKS, _SHOWN = (0.1, 50, 99.8), (-1.8, -0.3, 1.8)
"""Percentiles of a scan that is no T1, and their shades. Tissue is mid-grey, whatever fluid is."""


def cut_box(
    scan: Image,
    side: Side,
    template: Template,
    location: Location | None,
    *,
    tissues: Image | None = None,
    atropos: bool = False,
    contrast: Contrast = "T1w",
) -> Box:
    """Return the box of one side. Without a `location` the scan is a crop round that hippocampus.

    `tissues` (CSF, grey and white, stacked) stands in for the built-in classification, which is
    by soft thresholds, or with `atropos` by an HMRF that starts from them.

    A scan that is no T1, by its `location` or for a crop by `contrast`, is turned into a plain one.
    """
    is_t1 = (location.contrast if location else contrast) == "T1w"

    def as_t1(block: Image, valid: Mask) -> Image:
        return block if is_t1 else _synthesise(block, valid, template)

    scan, to_world = upright(scan)
    if side == "right":
        flip = make_affine([-1, 1, 1], [(scan.data.shape[0] - 1) * scan.affine[0, 0], 0, 0])
        scan, to_world = Image(scan.data[::-1], scan.affine), to_world @ flip
    if location is None:
        corners = transform(scan.affine, np.transpose([(0, 0, 0), np.add(scan.data.shape, -1)]))
        crop = scan if is_t1 else as_t1(*_cut(scan, corners))
        start = find_in_crop(crop, template)
    else:
        start = (
            np.linalg.inv(to_world)
            @ location.from_template
            @ (MIRROR if side == "right" else np.eye(4))
        )

    def cut(from_template: Affine, reach: float) -> tuple[Image, Mask]:
        block, valid = _cut(
            scan, transform(from_template, template.points[:, template.distance < reach])
        )
        if location is not None:
            points = grid_points(valid.shape, to_world @ block.affine)
            block = Image(block.data / sample_world(location.bias, points), block.affine)
            block = with_hindbrain(block, to_world, from_template, location, template.brain)
        return block, valid

    wide = crop if location is None else as_t1(*cut(start, BOX_REACH + 5))
    cut_off = location is not None and _share_unseen(scan, template, start) > _MOST_UNSEEN
    from_template = start if cut_off else _fit_locally(wide, template, start)
    if location is not None and slid_off(start, from_template, location):
        held = _fit_locally(wide, template, start, stiffness=0.5)
        from_template = start if slid_off(start, held, location) else held
    block, valid = cut(from_template, BOX_REACH)
    to_template = np.linalg.inv(from_template) @ block.affine
    box = _standardise(as_t1(block, valid), valid, side, template, to_template)
    if not is_t1:
        box = _with_scan(box, block.data, template)
    box = replace(box, affine=to_world @ block.affine, raw=block.data)
    classes = box.tissues
    if tissues is not None:
        classes = sample_world(tissues, grid_points(valid.shape, box.affine))
        classes[0] = np.maximum(1 - classes[1:].sum(axis=0), 0)
    elif atropos:
        classes = classify_tissues(box.image, box.axis_distance < CORE_REACH + 3, box.spacing)
    measures = {
        "voxel_mm": float(voxel_size(scan.affine).max()) if is_t1 else slice_thickness(scan),
        # With almost no CSF, the thresholds stand.
        "atropos": float(tissues is None and not np.array_equal(classes, box.tissues)),
    }
    return replace(box, tissues=classes, measures=box.measures | measures)


def with_intensities(box: Box, raw: Volume, template: Template) -> Box:
    """Return the box as it would be had the scanner given `raw` on its grid: scaled and warped anew."""
    made = _standardise(Image(raw, box.affine), box.valid, box.side, template, box.to_template)
    return replace(made, measures=box.measures | made.measures, raw=raw)


def warp_to_template(box: Box, image: Volume, template: Template) -> Box:
    """Return the box with another image on its scale, and the warp and rough tissues that go with it."""
    start = grid_points(image.shape, np.linalg.inv(template.box.affine) @ box.to_template)
    mapping = _register_to_template(image, box.valid, box.spacing, template, start)
    return replace(
        box,
        image=image,
        raw=None,
        tissues=tissues_by_intensity(image),
        warp=transform(template.box.affine, mapping),
    )


def _synthesise(block: Image, valid: Mask, template: Template) -> Image:
    """The block as a plain T1. It is then scaled like a real one, which restores any lost contrast."""
    assert template.box_network, "only a template from load_template can read other contrasts"
    return Image(read_box(block.data, valid, template.box_network()).t1, block.affine)


def _with_scan(box: Box, raw: Volume, template: Template) -> Box:
    """Add to a synthetic box what only the real scan can tell: its look, noise, blur and gaps."""
    core = box.valid & (box.axis_distance < CORE_REACH + 2)
    if not core.any() or np.ptp(raw[core]) == 0:
        raise _no_data(box.side)
    scanned = np.interp(raw, np.percentile(raw[core], _SHOWN_RANKS), _SHOWN).astype(np.float32)
    expected = sample_world(template.box, box.warp)
    measures = scan_measures(raw, box.valid, expected, box.axis_distance)
    return replace(box, scanned=scanned, measures=box.measures | measures)


def _no_data(side: Side) -> DataError:
    return DataError(
        f"has no data at the {side} hippocampus. Check the field of view and the brain mask."
    )


def _register_to_template(
    image: Volume, valid: Mask, spacing: Volume, template: Template, start: Volume
) -> Volume:
    weight = valid.astype(np.float32)
    return register_greedy(
        image, template.box.data, start, TEMPLATE_FIT, spacing=spacing, weight=weight
    )


def _share_unseen(scan: Image, template: Template, from_template: Affine) -> float:
    axis = template.points[:, template.distance < 4]
    where = transform(np.linalg.inv(scan.affine) @ from_template, axis)
    return float(1 - within(scan.data.shape, where).mean())


def _fit_locally(scan: Image, template: Template, start: Affine, stiffness: float = 0.05) -> Affine:
    region = template.distance < BOX_REACH - 3
    points, values = template.points[:, region][:, ::5], template.box.data[region][::5]
    data = np.clip(scan.data, *np.percentile(scan.data, [0.1, 99]))
    data = (data - data.min()) / max(np.ptp(data), 1e-30)
    blurred = Image(smooth(data, 1.0 / voxel_size(scan.affine)), scan.affine)
    return fit_affine(points, values, blurred, start, iterations=20, stiffness=stiffness)[0]


def _cut(scan: Image, points: Volume) -> tuple[Image, Mask]:
    """The block that holds `points`: the scan's own voxels if they are near 1 mm, else 1 mm ones."""
    size = voxel_size(scan.affine)
    native = size.min() >= _NATIVE_SIZES[0] and size.max() <= _NATIVE_SIZES[1]
    step = size if native else np.ones(3)
    low = np.floor(points.min(axis=1) / step)
    shape = (np.ceil(points.max(axis=1) / step) - low + 1).astype(int)
    affine = make_affine(step, low * step)
    if not 16 < shape.min() <= shape.max() < _LARGEST_BOX:
        raise DataError(
            "does not fit the template. Check that it is a scan of a brain with a correct header."
        )
    to_scan = np.linalg.inv(scan.affine) @ affine  # which is diagonal: the axes are the scan's own
    along = [(to_scan[a, a] * np.arange(shape[a]) + to_scan[a, 3]).astype("f") for a in range(3)]
    x, y, z = seen = [within([n], one[None]) for n, one in zip(scan.data.shape, along, strict=True)]
    valid = x[:, None, None] & y[:, None] & z
    if valid.mean() < 0.05:
        raise DataError(
            "does not cover the hippocampus. Use a scan whose field of view holds both temporal "
            "lobes."
        )
    ends = np.array([one[shown][[0, -1]] for one, shown in zip(along, seen, strict=True)], int)
    first, last = np.maximum(ends[:, 0] - 4, 0), ends[:, 1] + 6
    piece = np.ascontiguousarray(scan.data[tuple(map(slice, first, last))], np.float32)
    along = [one - np.float32(start) for one, start in zip(along, first, strict=True)]
    if native:
        for axis, one in enumerate(along):
            piece = piece.take(np.rint(one).astype(int), axis, mode="clip")
        return Image(piece, affine), valid
    piece = smooth(piece, 0.3 * np.sqrt(np.maximum(size**-2 - 1, 0)))
    return Image(sample_cubic(piece, along), affine), valid


def _standardise(
    block: Image, valid: Mask, side: Side, template: Template, to_template: Affine
) -> Box:
    """Warp to the template, and take from it which voxels are grey and white, and what is missing."""
    spacing = voxel_size(block.affine)
    start = grid_points(valid.shape, np.linalg.inv(template.box.affine) @ to_template)
    expected, affine_distance = sample(np.stack([template.box.data, template.distance]), start)
    core = valid & (affine_distance < CORE_REACH + 2)
    if core.sum() < 2000 or np.ptp(block.data[core]) == 0:
        raise _no_data(side)
    low, high = np.percentile(block.data[core], [25, 85])
    wanted = np.percentile(expected[core], [25, 85])
    scale = max(high - low, 1e-3 * np.ptp(block.data[core])) / (wanted[1] - wanted[0])

    def finished(scaled: Volume, filling: Volume) -> Volume:
        dimmed = without_enhancement(np.where(valid, scaled, filling).astype(np.float32), spacing)
        return np.clip(dimmed, *INTENSITY_RANGE)

    rough = finished((block.data - low) / scale + wanted[0], expected)
    mapping = _register_to_template(rough, valid, spacing, template, start)
    expected, distance = sample(np.stack([template.box.data, template.distance]), mapping)
    core = valid & (distance < CORE_REACH + 2)
    level = _level(block.data / np.float32(scale), expected, core)
    grey, white = (
        np.median(level[m]) if m.any() else 0.0
        for m in (core & (np.abs(expected) < 0.2), core & (expected > 0.85))
    )
    contrast = max(white - grey, 0.3)  # of the rough scale; far lower only where this is no T1
    scaled = (level - grey) / contrast
    image = finished(scaled, expected)
    darkest = np.percentile(level[core], 1) if core.any() else white
    warp = transform(template.box.affine, mapping)
    measures = box_measures(image, valid, expected, distance) | {
        "blank": blank_share(block.data, valid, affine_distance, scale),
        **enhancement_measures(enhancing(scaled, spacing), core, warp),
        "contrast": float((white - grey) / max(white - darkest, 1e-6)),
        **anatomy_measures(image, valid, template, warp, grid_points(valid.shape, to_template)),
    }
    return Box(
        side, image, valid, tissues_by_intensity(image), block.affine, to_template, warp, measures
    )


def _level(image: Volume, expected: Volume, core: Mask) -> Volume:
    """Take out the linear trend that the grey and white matter have beyond the template's."""
    tissue = core & (expected > -0.3)
    if tissue.sum() < 500:
        return image
    position = grid_points(image.shape)
    position -= position[:, tissue].mean(axis=1)[:, None, None, None]
    values = image[tissue]
    design = np.column_stack([position[:, tissue].T, expected[tissue], np.ones(len(values))])
    weight = np.ones(len(values))
    for _ in range(3):
        fit = np.linalg.lstsq(
            (design.T * weight) @ design, (design.T * weight) @ values, rcond=None
        )[0]
        weight = 1 / (1 + ((values - design @ fit) / 0.3) ** 2)
    return image - np.tensordot(fit[:3], position, 1).astype(np.float32)
