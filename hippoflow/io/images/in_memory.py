"""A nibabel image as a file, with no orientation that it did not have."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.ecat import EcatImage
from nibabel.freesurfer.mghformat import MGHHeader

from hippoflow.io.images.geometry import no_orientation
from hippoflow.io.images.imagefile import open_image


def image_name(image: Any) -> str:
    """Return the name by which errors refer to an image in memory."""
    return str(image.get_filename() or "The image")


def save_scan(image: Any, path: Path) -> None:
    """Write the scan as NIfTI, unless it would be refused as a file. `image` is left as it is."""
    _check_orientation(image)
    data = np.asanyarray(image.dataobj)
    if data.dtype.kind in "biuf":
        with np.errstate(over="ignore"):
            data = data.astype(np.float32, copy=False)
    header = image.header if isinstance(image, nib.Nifti1Pair) else None
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    kind(data, image.affine, header, dtype=data.dtype).to_filename(path)


def _check_orientation(image: Any) -> None:
    """nibabel gives every image an affine, and makes one up where the file has none."""
    name = Path(image_name(image))
    if isinstance(image, nib.Nifti1Pair | nib.MGHImage):
        if _has_affine_of_its_file(image):
            open_image(name)
        elif isinstance(image, nib.MGHImage) and _has_default_affine(image):
            raise no_orientation(name, "its affine is the one that nibabel makes up for MGH")
    elif isinstance(image, nib.AnalyzeImage):
        raise no_orientation(name, "it is in Analyze format")
    elif isinstance(image, EcatImage):
        raise no_orientation(name, "it is in ECAT format")
    elif image.affine is None:
        raise no_orientation(name, "it has no affine")


def _has_affine_of_its_file(image: Any) -> bool:
    """False too where the caller has stated an orientation since loading it."""
    try:
        stored = type(image).from_filename(image.get_filename())
    except Exception:  # it has no file, or none that can still be read
        return False
    same_header = isinstance(image, nib.MGHImage) or image.header == stored.header
    return bool(same_header and np.array_equal(image.affine, stored.affine))


def _has_default_affine(image: Any) -> bool:
    made_up = MGHHeader()
    made_up.set_data_shape(image.shape)
    return image.affine is None or bool(np.allclose(image.affine, made_up.get_affine()))
