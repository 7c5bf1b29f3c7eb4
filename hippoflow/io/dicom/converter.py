"""Running dcm2niix on one stack, and keeping only the voxels, technical fields, age and sex."""

import math
import re
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dcm2niix
import nibabel as nib

from hippoflow.errors import DataError, MissingInputError
from hippoflow.io.dicom.geometry import fills_grid
from hippoflow.io.dicom.headers import NOT_MAGNITUDE, Stack
from hippoflow.io.tables import read_json

_OPTIONS = ("-g", "i", "-b", "y", "-ba", "y", "-z", "n", "-f", "scan")
"""No defaults from the user's home, an anonymous sidecar, no compression, and a fixed name."""
_LONGEST_SECONDS = 600
_HEADER_TEXTS = ("descrip", "aux_file", "db_name", "intent_name", "data_type")
_NIFTI_DATA_OFFSET = 352
_NUMBERS = (
    *("SeriesNumber", "MagneticFieldStrength", "RepetitionTime", "RepetitionTimePreparation"),
    *("RepetitionTimeExcitation", "EchoTime", "InversionTime", "FlipAngle", "SliceThickness"),
    *("SpacingBetweenSlices", "PixelBandwidth", "NonlinearGradientCorrection"),
)
_TEXTS = {
    "Manufacturer": r"[A-Za-z ]{1,20}",
    "ManufacturersModelName": r"(?!.*\d{5})[\w .+-]{1,32}",
    "MRAcquisitionType": r"[23]D",
    "ScanningSequence": r"((SE|IR|GR|EP|RM)[\\_]?)+",
    "ConversionSoftware": r"dcm2niix",
    "ConversionSoftwareVersion": r"v[\d.]+",
}


def convert_stack(stack: Stack, target: Path) -> dict[str, Any]:
    """Write a stack as a NIfTI file with no text in its header, and return its sidecar's fields.

    Raises a `DataError`, whose text follows the series' name, unless the result has exactly the
    stack's slices. The copies of the DICOM files that dcm2niix reads are removed on return.
    """
    with TemporaryDirectory(dir=target.parent) as scratch:
        folder = Path(scratch)
        (folder / "in").mkdir()
        for number, file in enumerate(dict.fromkeys(one.file for one in stack.slices)):
            with file() as stream, open(folder / "in" / f"{number:06}.dcm", "wb") as copy:
                shutil.copyfileobj(stream, copy)
        made = sorted(folder.glob("*.nii")) if _run_dcm2niix(folder) else []
        # An enhanced file may hold other stacks of the series too.
        own = [path for path in made if _is_of(stack, path, among_others=len(made) > 1)]
        if len(own) != 1:
            raise DataError(
                "dcm2niix could not make one volume of its slices. A file may be truncated, or "
                "compressed in an unusual way. Export the series again, uncompressed."
            )
        _copy_without_text(own[0], target)
        return _technical_fields(read_json(own[0].with_suffix(".json")), stack)


def _run_dcm2niix(folder: Path) -> bool:
    """Return whether it succeeded. What it prints is discarded, since it quotes the headers."""
    try:
        ended = subprocess.run(
            [dcm2niix.bin, *_OPTIONS, "-o", ".", "in"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=_LONGEST_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return False
    except OSError as error:
        raise MissingInputError(
            f"{dcm2niix.bin} cannot be run ({error.strerror}). Install the dcm2niix package again."
        ) from error
    return ended.returncode == 0


def _is_of(stack: Stack, path: Path, *, among_others: bool) -> bool:
    image, fields = nib.Nifti1Image.from_filename(path), read_json(path.with_suffix(".json"))
    echo_ms = 1000 * fields.get("EchoTime", 0)
    return (
        fills_grid(stack.slices, image.shape, image.affine)
        and not NOT_MAGNITUDE & set(fields.get("ImageType", ()))
        and (not among_others or math.isclose(echo_ms, stack.slices[0].echo_ms, abs_tol=0.05))
    )


def _copy_without_text(made: Path, target: Path) -> None:
    """Copy the voxels as they are stored, and the header without its texts and extensions."""
    with open(made, "rb") as stream, open(target, "wb") as copy:
        header = nib.Nifti1Header(stream.read(nib.Nifti1Header.sizeof_hdr), check=False)
        stream.seek(header.get_data_offset())
        for name in _HEADER_TEXTS:
            header[name] = b""
        header.set_data_offset(_NIFTI_DATA_OFFSET)
        copy.write(header.binaryblock.ljust(_NIFTI_DATA_OFFSET, b"\0"))
        shutil.copyfileobj(stream, copy)


def _technical_fields(fields: dict[str, Any], stack: Stack) -> dict[str, Any]:
    kept = {name: fields[name] for name in _NUMBERS if isinstance(fields.get(name), int | float)}
    for name, form in _TEXTS.items():
        text = str(fields.get(name, ""))
        words = set(re.findall(r"[^\W_]+", text.lower()))
        if re.fullmatch(form, text) and not words & stack.private_words:
            kept[name] = text
    if stack.agent:  # The header's own words for it are typed by hand.
        kept["ContrastBolusAgent"] = "given"
    person = {"PatientAge": stack.years, "PatientSex": stack.sex and stack.sex[0].upper()}
    return kept | {name: value for name, value in person.items() if value}
