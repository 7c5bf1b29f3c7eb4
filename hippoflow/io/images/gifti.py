"""Surfaces, and values on their vertices, as the GIFTI files that viewers expect."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage, GiftiMetaData

from hippoflow.io.files import atomic_path
from hippoflow.nodes.core.types import Side, Volume

_SCANNER = 1
"""NIFTI_XFORM_SCANNER_ANAT: the coordinates are the scan's world mm, and need no transform."""


def write_surface(path: Path, side: Side, vertices: Volume, faces: Volume) -> None:
    """Write a closed mesh of one hippocampus, whose vertices (n, 3) are in the scan's world mm."""
    points = _array(
        vertices.astype("f4"), "pointset", GeometricType="Anatomical", **_structure(side)
    )
    points.coordsys = GiftiCoordSystem(_SCANNER, _SCANNER, np.eye(4))
    _write(path, side, [points, _array(faces.astype("i4"), "triangle", TopologicalType="Closed")])


def write_vertex_values(path: Path, side: Side, values: Volume, name: str) -> None:
    """Write one number for each vertex of a surface, under the name that a viewer shows."""
    write_vertex_maps(path, side, {name: values})


def write_vertex_maps(path: Path, side: Side, maps: Mapping[str, Volume]) -> None:
    """Write several sets of numbers for the vertices into one file, each under its name."""
    _write(path, side, [_array(one.astype("f4"), "shape", Name=name) for name, one in maps.items()])


def _structure(side: Side) -> dict[str, str]:
    return {"AnatomicalStructurePrimary": f"Hippocampus{side.title()}"}


def _array(values: Volume, intent: str, **about: str) -> GiftiDataArray:
    array = GiftiDataArray(values, intent, meta=GiftiMetaData(about))
    array.coordsys = None  # the standard allows one only for points
    return array


def _write(path: Path, side: Side, arrays: list[GiftiDataArray]) -> None:
    with atomic_path(path) as temporary:
        image = GiftiImage(darrays=arrays, meta=GiftiMetaData(_structure(side)))
        temporary.write_bytes(image.to_bytes())
