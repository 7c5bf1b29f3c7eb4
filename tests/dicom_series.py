"""Small DICOM series, classic or enhanced, written from an array and its place in the world."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset
from scipy.spatial.transform import Rotation

PATIENT = {"PatientName": "Quibble^Zenobia", "PatientID": "ZQ77123", "PatientBirthDate": "19310704"}
PRIVATE = ("Quibble", "Zenobia", "ZQ77123", "19310704", "1931-07-04")
_FREE_TEXT = ("SeriesDescription", "ProtocolName", "ImageComments", "InstitutionName")

OBLIQUE = np.eye(4)
OBLIQUE[:3, :3] = Rotation.from_euler("xyz", (11, -7, 19), degrees=True).as_matrix() * (1.1, 1.4, 3)
OBLIQUE[:3, 3] = (-31, 12, -40)
"""From column, row and slice to NIfTI's world."""


def noise(seed=0, slices=20):
    return np.random.default_rng(seed).integers(1, 4000, (14, 18, slices), dtype=np.uint16)


def write_series(
    folder, data=None, affine=OBLIQUE, *, number=3, enhanced=False, frames=None, **fields
):
    """Write `data[column, row, slice]`, and return the files. `fields` replace the header's.

    `frames` gives each slice as (place in the stack, echo time, "M" or "P").
    """
    data = noise() if data is None else data
    frames = frames or [(k, fields.get("EchoTime", 3), "M") for k in range(data.shape[2])]
    world = np.diag([-1, -1, 1, 1]) @ affine
    sizes = np.linalg.norm(world[:3, :3], axis=0)
    plane = {"ImageOrientationPatient": _rounded((world[:3, :2] / sizes[:2]).T.ravel())}
    measures = {"PixelSpacing": _rounded(sizes[1::-1]), "SliceThickness": round(sizes[2], 4)}
    places = [{"ImagePositionPatient": _rounded((world @ (0, 0, k, 1))[:3])} for k, *_ in frames]
    common = {
        **PATIENT,
        **dict.fromkeys(_FREE_TEXT, "Zenobia Quibble ZQ77123"),
        "SOPClassUID": uid.EnhancedMRImageStorage if enhanced else uid.MRImageStorage,
        "StudyInstanceUID": "1.2.3",
        "SeriesInstanceUID": f"1.2.3.{number}",
        "SeriesNumber": number,
        "StudyDate": "20200229",
        "StudyTime": "101112",
        "AcquisitionTime": "101314",
        "Modality": "MR",
        "Manufacturer": "SIEMENS",
        "ManufacturerModelName": "Prisma",
        "MagneticFieldStrength": 3,
        "MRAcquisitionType": "3D",
        "PatientPosition": "HFS",
        "RepetitionTime": 2300,
        "Columns": data.shape[0],
        "Rows": data.shape[1],
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
    }
    pixels = [data[:, :, n].T.astype("<u2").tobytes() for n in range(len(frames))]
    echoes = sorted({echo for _, echo, _ in frames})
    if enhanced:
        headers = [
            {
                "ImageType": ["ORIGINAL", "PRIMARY", "T1", "NONE"],
                "NumberOfFrames": len(frames),
                "SharedFunctionalGroupsSequence": [
                    _groups(PlaneOrientationSequence=plane, PixelMeasuresSequence=measures)
                ],
                "PerFrameFunctionalGroupsSequence": [
                    _frame(place, echoes, *frame)
                    for place, frame in zip(places, frames, strict=True)
                ],
                "PixelData": b"".join(pixels),
            }
        ]
    else:
        headers = [
            {
                **plane,
                **measures,
                **place,
                "ImageType": ["ORIGINAL", "PRIMARY", part, "ND"],
                "ScanningSequence": ["GR", "IR"],
                "EchoTime": echo,
                "EchoNumbers": echoes.index(echo) + 1,
                "PixelData": content,
            }
            for place, content, (_, echo, part) in zip(places, pixels, frames, strict=True)
        ]
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for n, own in enumerate(headers, 1):
        instance = {"InstanceNumber": n, "SOPInstanceUID": f"1.2.3.{number}.{n}"}
        header = _dataset(common | instance | own | fields)
        header.file_meta = FileMetaDataset()
        header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        paths.append(folder / f"Quibble{number}_{n * 37 % 1009}")  # not in the slices' order
        header.save_as(paths[-1], enforce_file_format=True)
    return paths


def zipped(folder, archive, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(archive, "w", method) as stream:
        for path in sorted(folder.rglob("*")):
            stream.write(path, path.relative_to(folder))
    return archive


def leaks(words, *folders, text=""):
    """The words that are in the text, or in a name or (unpacked) content below the folders."""
    contents = [text.encode()]
    for folder in folders:
        for path in folder.rglob("*"):
            content = path.read_bytes() if path.is_file() else b""
            contents += [str(path.relative_to(folder)).encode(), content]
            if content.startswith(b"\x1f\x8b"):
                contents.append(gzip.decompress(content))
            elif content.startswith(b"PK\3\4"):
                with zipfile.ZipFile(path) as archive:
                    contents += map(archive.read, archive.namelist())
    contents = [content.lower() for content in contents]
    return [word for word in words if any(word.lower().encode() in one for one in contents)]


def _frame(place, echoes, k, echo, part):
    return _groups(
        FrameContentSequence={
            "StackID": "1",
            "InStackPositionNumber": k + 1,
            "DimensionIndexValues": [1, k + 1, echoes.index(echo) + 1, 1 + (part == "P")],
        },
        PlanePositionSequence=place,
        MREchoSequence={"EffectiveEchoTime": float(echo)},
        MRImageFrameTypeSequence={
            "FrameType": ["ORIGINAL", "PRIMARY", "T1", "NONE"],
            "ComplexImageComponent": {"M": "MAGNITUDE", "P": "PHASE"}[part],
        },
    )


def _groups(**groups):
    return _dataset({name: [_dataset(fields)] for name, fields in groups.items()})


def _dataset(fields):
    dataset = Dataset()
    for name, value in fields.items():
        if value is not None:
            setattr(dataset, name, value)
    return dataset


def _rounded(values):
    return [round(float(value), 6) for value in values]
