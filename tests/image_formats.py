"""Images in other programs' formats, written from the formats' definitions and not through ITK."""

import gzip
import zlib

import h5py
import nibabel as nib
import numpy as np
from scipy.io import netcdf_file

LPS = np.diag([-1, -1, 1, 1])
SPACES = {
    "left-posterior-superior": LPS,
    "right-anterior-superior": np.eye(4),
    "left-anterior-superior": np.diag([-1, 1, 1, 1]),
    "scanner-xyz": np.eye(4),
}


def write_nrrd(path, data, affine, space="left-posterior-superior", fields=()):
    """`data` may have layers along a first axis, as in Slicer's files."""
    *steps, origin = (
        f"({','.join(map(repr, column.tolist()))})" for column in (SPACES[space] @ affine)[:3].T
    )
    layered = data.ndim == 4
    detached = path.suffix == ".nhdr"
    lines = [
        "NRRD0004",
        "type: short",
        f"dimension: {data.ndim}",
        f"space: {space}",
        f"sizes: {' '.join(map(str, data.shape))}",
        f"space directions: {'none ' * layered}{' '.join(steps)}",
        f"kinds: {'list ' * layered}domain domain domain",
        "endian: little",
        "encoding: gzip",
        f"space origin: {origin}",
        *[f"data file: {path.stem}.raw.gz"] * detached,
        *fields,
    ]
    _write(path, "\n".join([*lines, "", ""]), gzip.compress(_shorts(data)), detached and ".raw.gz")
    return path


def write_slicer(path, segments, affine, *, layered=False, old=False):
    """Masks by name, cut to the block that holds them. Each layer counts its values from 1."""
    masks = np.stack(list(segments.values()))
    where = np.argwhere(masks.any(axis=0))
    masks = masks[(..., *map(slice, where.min(axis=0), where.max(axis=0) + 1))]
    fields = []
    for number, name in enumerate(segments):
        fields += [f"Segment{number}_ID:=Segment_{number + 1}", f"Segment{number}_Name:={name}"]
        if not old:
            fields.append(f"Segment{number}_LabelValue:={1 if layered else number + 1}")
            fields.append(f"Segment{number}_Layer:={number if layered else 0}")
    data = masks if layered or old else (masks.argmax(axis=0) + 1) * masks.any(axis=0)
    moved = affine @ nib.affines.from_matvec(np.eye(3), where.min(axis=0))
    return write_nrrd(path, data, moved, fields=fields)


def write_meta(path, data, affine, oriented=True, units=None):
    sizes = nib.affines.voxel_sizes(affine)
    content, detached = zlib.compress(_shorts(data)), path.suffix == ".mhd"
    fields = {
        "ObjectType": ["Image"],
        "NDims": [3],
        "BinaryData": [True],
        "BinaryDataByteOrderMSB": [False],
        "CompressedData": [True],
        "CompressedDataSize": [len(content)],
        **({"TransformMatrix": ((LPS @ affine)[:3, :3] / sizes).T.ravel()} if oriented else {}),
        "Offset": (LPS @ affine)[:3, 3],
        "ElementSpacing": sizes,
        **({"DistanceUnits": [units]} if units else {}),
        "DimSize": data.shape,
        "ElementType": ["MET_SHORT"],
        "ElementDataFile": [f"{path.stem}.zraw" if detached else "LOCAL"],
    }
    header = "".join(f"{name} = {' '.join(map(str, value))}\n" for name, value in fields.items())
    _write(path, header, content, detached and ".zraw")
    return path


def write_minc1(path, data, affine, units="mm"):
    with netcdf_file(path, "w") as file:
        for name, length, attributes in _minc_axes(data, affine, units):
            file.createDimension(name, length)
            axis = file.createVariable(name, "i", ())
            for key, value in attributes.items():
                setattr(axis, key, bytes(value) if key in ("spacing", "units") else value)
        image = file.createVariable("image", "h", tuple(file.dimensions))
        image[:], image.signtype, image.valid_range = data.T, "signed__", np.array([0.0, 1000.0])
        for name, value in (("image-min", 0), ("image-max", 1000)):
            file.createVariable(name, "d", ("zspace",))[:] = value
    return path


def write_minc2(path, data, affine, units="mm"):
    with h5py.File(path, "w") as file:
        for name, length, attributes in _minc_axes(data, affine, units):
            axis = file.create_dataset(f"minc-2.0/dimensions/{name}", data=0)
            axis.attrs.update(attributes | {"length": length})
        image = file.create_dataset("minc-2.0/image/0/image", data=data.T.astype(np.int16))
        image.attrs.update(dimorder=np.bytes_("zspace,yspace,xspace"), valid_range=[0.0, 1000.0])
        for name, value in (("image-min", 0.0), ("image-max", 1000.0)):
            file[f"minc-2.0/image/0/{name}"] = value
    return path


def write_label_mgz(path, data, affine):
    content = nib.MGHImage(data.astype(np.int32), affine).to_bytes()
    path.write_bytes(gzip.compress((257).to_bytes(4, "big") + content[4:]))
    return path


WRITERS = {
    ".nrrd": write_nrrd,
    ".nhdr": write_nrrd,
    ".mha": write_meta,
    ".mhd": write_meta,
    ".mnc": write_minc1,
    ".2.mnc": write_minc2,
    ".mgz": write_label_mgz,
}


def _minc_axes(data, affine, units):
    sizes = nib.affines.voxel_sizes(affine)
    cosines = affine[:3, :3] / sizes
    starts = np.linalg.solve(cosines, affine[:3, 3])
    for axis in (2, 1, 0):
        attributes = {"step": sizes[axis], "start": starts[axis], "spacing": np.bytes_("regular__")}
        yield (
            f"{'xyz'[axis]}space",
            data.shape[axis],
            attributes | {"direction_cosines": cosines[:, axis], "units": np.bytes_(units)},
        )


def _shorts(data):
    return data.astype("<i2").tobytes("F")


def _write(path, header, content, data_ending):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header.encode() + (b"" if data_ending else content))
    if data_ending:
        path.with_name(path.stem + data_ending).write_bytes(content)
