"""The named segments of a 3D Slicer `.seg.nrrd` file, as one label image."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hippoflow.errors import DataError
from hippoflow.io.spelling import readable


@dataclass(frozen=True)
class Segment:
    """One structure. Slicer puts those that overlap in different layers."""

    name: str
    layer: int
    stored: int | None
    """Its value in the layer. Old files have a layer for each segment, and state none."""
    value: int
    """Its value in the label image: the stored one, or its place in the list if those repeat."""


def read_segments(path: Path, fields: Mapping[str, str]) -> tuple[Segment, ...]:
    """Return the segments that a header lists, given its fields by names in lower case."""
    kinds = (fields.get(f"segmentation_{word}representation", "") for word in ("source", "master"))
    if any(kind.startswith("Fractional") for kind in kinds):
        raise DataError(f"{path} holds fractional segments. Export them as a binary labelmap.")
    segments = []
    for number in itertools.count():
        own = {key: fields.get(f"segment{number}_{key}") for key in ("id", "name", "labelvalue")}
        if not any(own.values()):
            break
        stored = int(own["labelvalue"]) if own["labelvalue"] else None
        layer = int(fields.get(f"segment{number}_layer", number if stored is None else 0))
        segments.append(Segment(readable(own["name"] or ""), layer, stored, stored or 0))
    if len({segment.value for segment in segments} - {0}) < len(segments):
        segments = [replace(one, value=place) for place, one in enumerate(segments, start=1)]
    return tuple(segments)


def merge_layers(
    path: Path, layers: NDArray, segments: Collection[Segment], only: Collection[int] | None
) -> NDArray:
    """Merge Slicer's segments, or those in `only`, into one label image. In an overlap the later wins."""
    merged = np.zeros(layers.shape[:3], np.int32, order="F")
    for segment in segments:
        if not 0 <= segment.layer < layers.shape[3]:
            raise DataError(f"{path} lacks the layer of {segment.name!r}. Save it again in Slicer.")
        if only is None or segment.value in only:
            layer = layers[..., segment.layer]
            merged[layer != 0 if segment.stored is None else layer == segment.stored] = (
                segment.value
            )
    return merged
