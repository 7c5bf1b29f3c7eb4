"""Whether `--sample` finds an image wherever it lies, refuses a wrong one, and reads the truth.

Usage: python benchmarks/sampling.py FOLDER [--only real|elderly|painted]

FOLDER keeps the cache, so that an unchanged run is not repeated.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np
from contrasts import T1_SCANS, real_scan
from measuring import data_folder, print_table
from trials import as_nifti, in_ras

import hippoflow
from hippoflow.nodes.core.affine import rotation
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import MIRROR, grid_points, make_affine, resample
from hippoflow.nodes.core.types import SIDES, Image, voxel_size
from hippoflow.nodes.measure.labelling import WHOLE_LABEL

MOVE = make_affine(1.0, np.multiply([2, -2, 1], 40 / 3)) @ rotation(7.1, -5, 5)
"""By 40 mm and 10 degrees."""
ELDERLY = [f"old{number:02d}" for number in range(1, 12)]
TRACED_FLUID, TRACED_WHITE = (0, 4, 11, 46, 49, 50, 51, 52), (35, 40, 41, 44, 45, 61, 62)
"""Values of the MICCAI tracings. All others are grey matter."""


def sampled(
    scan: Path, images: Mapping[str, Image], work: Path, kind: str = "relative"
) -> dict[str, np.ndarray]:
    """Each image's left and right value, with NaN for n/a."""
    files = {name: as_nifti(image) for name, image in images.items()}
    found = hippoflow.segment(scan, work_dir=work, samples=files).volumes
    return {
        name: np.array([found.get(f"{side}_{name}_{kind}", np.nan) for side in SIDES])
        for name in images
    }


def moved(image: Image, *, regrid: bool = False) -> Image:
    """The image moved and rescaled: in its header, or by interpolation within a larger grid."""
    image = Image(3.7 * image.data, MOVE @ image.affine)
    if not regrid:
        return image
    shape, affine = tuple(np.add(image.data.shape, 70)), np.linalg.inv(MOVE) @ image.affine
    affine = affine @ make_affine(1.0, -35)
    return Image(resample(image, shape, affine, zero_beyond=True), affine)


def thick(image: Image, slices: int) -> Image:
    """The image with each few coronal slices averaged into one."""
    x, y, z = image.data.shape
    data = image.data[:, : y - y % slices].reshape(x, -1, slices, z).mean(axis=2)
    return Image(data, image.affine @ make_affine([1, slices, 1], [0, (slices - 1) / 2, 0]))


def variants(person: str, work: Path, names: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    """Percent by which each side's `relative` differs from that of the person's FLAIR as it is."""
    scan, flair = real_scan(person, "T1w"), in_ras(real_scan(person, "FLAIR"))
    labels = nib.as_closest_canonical(hippoflow.segment(scan, work_dir=work).labels).get_fdata()
    along = grid_points(flair.data.shape)[1]
    in_slab = np.abs(along - along[labels > 0].mean()) < 30
    gain = np.where(labels == WHOLE_LABEL["left"], 1.1, 1).astype(np.float32)
    images = {
        "moved": lambda: moved(flair),
        "regridded": lambda: moved(flair, regrid=True),
        "brighter": lambda: moved(Image(flair.data * gain, flair.affine)),
        "thick": lambda: moved(thick(flair, 4)),
        "slab": lambda: moved(Image(flair.data * in_slab, flair.affine)),
        "blurred": lambda: moved(_like_pet(flair)),
    }
    found = sampled(scan, {"own": flair} | {n: images[n]() for n in names or images}, work)
    return {name: 100 * (found[name] / found["own"] - 1) for name in names or images}


def _like_pet(image: Image) -> Image:
    """Blurred to 6 mm at half maximum, with smooth noise of a tenth of the brain's level."""
    width = 6 / 2.355 / voxel_size(image.affine)
    noise = smooth(np.random.default_rng(0).standard_normal(image.data.shape), 0.6 * width)
    level = np.median(image.data[image.data > 0])
    return Image(smooth(image.data, width) + 0.1 * level * noise / noise.std(), image.affine)


def elderly(person: str, work: Path) -> dict[str, bool]:
    """Whether numbers are given for the person's FLAIR, its mirror image and the next person's."""
    folder = data_folder() / "elderly"
    own, other = (
        in_ras(folder / f"flair/{name}.nii.gz")
        for name in (person, ELDERLY[ELDERLY.index(person) - 1])
    )
    images = {"own": own, "mirrored": Image(own.data, MIRROR @ own.affine), "stranger": other}
    found = sampled(folder / f"heads/{person}.nii.gz", images, work)
    return {name: bool(np.isfinite(values).any()) for name, values in found.items()}


def painted(person: str, slices: int, work: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each side's mean, relative value and plain mean within its labels, where the truth is 100.

    The image is painted from a MICCAI tracing, with white matter at 60 and fluid at 300.
    """
    folder = data_folder() / "miccai2012"
    (scan,) = folder.glob(f"targets/sub-{person}/anat/*_T1w.nii.gz")
    traced = in_ras(folder / f"truth/sub-{person}_labels.nii.gz")
    kinds = [np.isin(traced.data, values) for values in (TRACED_FLUID, TRACED_WHITE)]
    image = thick(Image(smooth(np.select(kinds, [300, 60], 100), 0.5), traced.affine), slices)
    labels = nib.as_closest_canonical(hippoflow.segment(scan, work_dir=work).labels).get_fdata()
    on_scan = resample(image, labels.shape, traced.affine)
    mean, relative = (sampled(scan, {"a": image}, work, kind)["a"] for kind in ("mean", "relative"))
    return mean, relative, np.array([on_scan[labels == WHOLE_LABEL[s]].mean() for s in SIDES])


def _pair(values: np.ndarray, form: str) -> str:
    return " / ".join(format(value, form) for value in values)


def show_real(work: Path) -> None:
    wanted = {"moved": "within 1", "regridded": "within 1", "brighter": "8 to 12 / 0"}
    found = {person: variants(person, work) for person in T1_SCANS}
    rows = [
        [name, *(_pair(own[name], "+.2f") for own in found.values()), wanted.get(name, "")]
        for name in found["ms1"]
    ]
    print_table(["FLAIR", *(f"{person}, % left / right" for person in found), "required"], rows)


def show_elderly(work: Path) -> None:
    found = [elderly(person, work) for person in ELDERLY]
    rows = [[name, f"{sum(one[name] for one in found)} of {len(found)}"] for name in found[0]]
    print_table(["FLAIR", "given numbers"], rows)


def show_painted(work: Path) -> None:
    rows = [
        [person, slices, *map(_pair, painted(person, slices, work), (".1f", ".3f", ".1f"))]
        for person in ("1003", "1125")
        for slices in (1, 3)
    ]
    print_table(["scan", "slices, mm", "mean (100)", "relative (1)", "plain mean"], rows)


if __name__ == "__main__":
    tables = {"real": show_real, "elderly": show_elderly, "painted": show_painted}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=tables)
    options = parser.parse_args()
    for table in [options.only] if options.only else tables:
        tables[table](options.folder)
