"""Real heads in other contrasts, each aligned with the same person's T1 by SimpleITK alone."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from measuring import data_folder

from hippoflow.nodes.core.types import Affine

_TO_RAS = np.diag([-1.0, -1, 1, 1])


def pairs() -> Iterator[tuple[Path, str, Path]]:
    """Each raw head, its contrast, and the T1 of the same person."""
    clinic, elderly = data_folder() / "clinic", data_folder() / "elderly"
    for path in sorted(clinic.glob("*.nii.gz")):
        person, _, contrast = path.name.removesuffix(".nii.gz").split("_")
        if path != (first := clinic / f"{person}_ses-1_T1w.nii.gz"):
            yield path, contrast, first
    for path in sorted((elderly / "flair").glob("*.nii.gz")):
        yield path, "FLAIR", elderly / "heads" / path.name


def rigid(scan: Path, t1: Path, cache: Path) -> Affine:
    """From the T1's world to the scan's, by mutual information at 3 mm. It is kept in `cache`."""
    kept = cache / f"{scan.parent.name}-{scan.name}.txt"
    if not kept.exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.savetxt(kept, _align(_coarse(scan), _coarse(t1)))
    return np.loadtxt(kept)


def _coarse(path: Path) -> sitk.Image:
    image = sitk.SmoothingRecursiveGaussian(sitk.ReadImage(path, sitk.sitkFloat32), 1.2)
    size = [int(n * step / 3) for n, step in zip(image.GetSize(), image.GetSpacing(), strict=True)]
    grid = image.GetOrigin(), (3.0, 3.0, 3.0), image.GetDirection()
    return sitk.Resample(image, size, sitk.Transform(), sitk.sitkLinear, *grid)


def _align(fixed: sitk.Image, moving: sitk.Image) -> Affine:
    """The better of two starts, since a T1 may show much more of the neck."""
    found = []
    for lift in (0, 30):
        pose = sitk.Euler3DTransform(
            sitk.CenteredTransformInitializer(fixed, moving, sitk.Euler3DTransform())
        )
        pose.SetTranslation(np.add(pose.GetTranslation(), (0, 0, lift)).tolist())
        method = sitk.ImageRegistrationMethod()
        method.SetMetricAsMattesMutualInformation(32)
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentagePerLevel([1.0, 0.3, 0.08], 1)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(3.0, 0.05, 60, 0.6, 1e-8)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetShrinkFactorsPerLevel([4, 2, 1])
        method.SetSmoothingSigmasPerLevel([5, 2, 0])
        method.SetInitialTransform(pose)
        method.Execute(fixed, moving)
        found.append((method.GetMetricValue(), pose))
    pose = min(found, key=lambda one: one[0])[1]
    affine = np.eye(4)
    affine[:3, :3] = np.reshape(pose.GetMatrix(), (3, 3))
    affine[:3, 3] = pose.TransformPoint((0, 0, 0))
    return np.linalg.inv(_TO_RAS @ affine @ _TO_RAS)
