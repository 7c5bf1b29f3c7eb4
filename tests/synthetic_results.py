"""Made-up scan results whose answers are known: an ellipsoid on each side, cut into parts."""

import nibabel as nib
import numpy as np

from hippoflow.io.images.scans import read_grid
from hippoflow.io.outputs.derivatives import write_derivatives
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.tables import write_json
from hippoflow.nodes.core.types import Box, Image, Quality, ScanResult, SideResult

SHAPE = (80, 50, 40)
AFFINE = nib.affines.from_matvec(np.eye(3), [-40, -25, -20])
BOX_SHAPE = (26, 44, 24)
RADII = np.array([7.0, 16.0, 6.0])
CENTRES = {"left": np.array([-24.2, 0.3, 0.1]), "right": np.array([23.6, 0.3, 0.1])}
PROVENANCE = {
    "Version": "1.2.3",
    "Workflow": "default",
    "Parameters": {"fusion": {"method": "joint"}, "refinement": {"method": "3gdb"}},
    "Library": {"Name": "lab", "Checksum": "abc123", "Atlases": 15, "Credit": "Our lab."},
    "Tools": {"numpy": "2.0"},
    "Methods": [
        {"Text": "Atlases were fused.", "References": ["Wang 2013."]},
        {"Text": "A contour refined them.", "References": ["Zarpalas 2014.", "Wang 2013."]},
    ],
    "Source": "T1w.nii.gz",
}


def world(shape, affine):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def ellipsoid(points, side, scale=1.0):
    radius = np.linalg.norm((points - CENTRES[side]) / (RADII * scale), axis=-1)
    return (0.5 - 0.5 * np.tanh(12 * (radius - 1))).astype(np.float32)


def make_side(side, parts=2, scale=1.0, phases=True):
    sign = 1 if side == "left" else -1
    affine = nib.affines.from_matvec(np.diag([sign, 1, 1]), [-37 * sign, -22, -12]).astype(float)
    points = world(BOX_SHAPE, affine)
    whole = ellipsoid(points, side, scale)
    front = (points[..., 1] > 2).astype(np.float32)
    box = Box(
        side=side,
        image=1 - whole,
        valid=np.ones(BOX_SHAPE, bool),
        tissues=np.stack([0 * whole, whole, 1 - whole]),
        affine=affine,
        to_template=affine,
        warp=np.moveaxis(points, -1, 0),
    )
    maps = {"sdm": whole}
    if phases:
        maps |= {"gdbStrong": front, "gdbWeak": 0.7 * (1 - front), "gdbMissing": 0.3 * (1 - front)}
    soft = np.stack([whole * front, whole * (1 - front)]) if parts == 2 else whole[None]
    return SideResult(box, soft, maps)


def make_result(
    *,
    sides=("left", "right"),
    parts=2,
    scale=1.0,
    phases=True,
    verdict="pass",
    reasons=(),
    notes=(),
    icv=1.5e6,
    cranium=None,
):
    affine = nib.affines.from_matvec(2 * np.eye(3), [-70, -80, -50])
    radius = np.linalg.norm(world((70, 80, 60), affine) / [65, 75, 45], axis=-1)
    whole_head = len(sides) == 2
    return ScanResult(
        sides={
            side: make_side(side, parts, scale * (1 if side == "left" else 1.05), phases)
            for side in sides
        },
        part_names=("anterior", "posterior") if parts == 2 else ("hippocampus",),
        calibrated=True,
        quality=Quality(verdict, tuple(reasons), 0.89, {"contrast": 1.5}, tuple(notes)),
        icv_mm3=icv if whole_head else None,
        head=Image(np.clip(1.1 - radius, 0, 1).astype(np.float32), affine) if whole_head else None,
        brain_mask=radius < 0.85 if whole_head else None,
        cranium=cranium,
    )


def make_grid(folder):
    nib.Nifti1Image(np.zeros(SHAPE, np.uint8), AFFINE).to_filename(folder / "scan.nii")
    return read_grid(folder / "scan.nii")


def bids_names(out_dir, subject, session=None, extra=""):
    entities = [f"sub-{subject}"] + ([f"ses-{session}"] if session else [])
    return ScanNames(out_dir, "/".join([*entities, "anat"]), "_".join(entities) + extra)


def record_failure(names, *, node, cause, log):
    write_json(names.failure, {"FormatVersion": 1, "Node": node, "Cause": cause, "Log": log})


def write_scan(names, grid, *, provenance=PROVENANCE, save_maps=False, surfaces=False, **options):
    result = make_result(**options)
    write_derivatives(
        result, grid, names, provenance=provenance, save_maps=save_maps, surfaces=surfaces
    )
    return result
