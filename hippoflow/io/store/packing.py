"""The stages' values as the flat dicts that bundles hold, at the precision that they need.

Libraries store boxes, atlases and correctors this way: a change to those is a new library format.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from hippoflow.errors import DataError
from hippoflow.io.store.compact import (
    Packed,
    from_bytes,
    from_fixed,
    taken_from,
    to_bytes,
    to_fixed,
    under,
)
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.core.types import Box, Cranium, Fusion, Image, Volume, WarpedAtlases
from hippoflow.nodes.correct.acquisition import ACQUISITION_FEATURES
from hippoflow.nodes.correct.corrector import Corrector
from hippoflow.nodes.correct.features import FEATURES_VERSION
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.register.atlas import Atlas

Record = TypeVar("Record")


def pack_image(name: str, image: Image) -> Packed:
    return under(name, {"data": image.data, "affine": image.affine})


def unpack_image(name: str, values: Mapping[str, Any]) -> Image:
    return Image(**taken_from(name, values))


def pack_location(location: Location) -> Packed:
    return {
        "from_template": location.from_template,
        **pack_image("bias", location.bias),
        **pack_image("head", Image(to_fixed(location.head.data), location.head.affine)),
        "brain_mask": location.brain_mask,
        "icv_mm3": location.icv_mm3,
        "measures": location.measures,
        "contrast": location.contrast,
        "seen_contrast": location.seen_contrast,
        **(_pack_cranium(location.cranium) if location.cranium else {}),
    }


def unpack_location(values: Mapping[str, Any]) -> Location:
    head = Image(from_fixed(values["head.data"]), values["head.affine"])
    return Location(
        values["from_template"],
        unpack_image("bias", values),
        head,
        values["brain_mask"],
        values["icv_mm3"],
        values["measures"],
        _unpack_cranium(values) if "cranium" in values else None,
        values.get("contrast", "T1w"),
        values.get("seen_contrast"),
    )


def _pack_cranium(cranium: Cranium) -> Packed:
    distance = pack_image("skull", cranium.distance) if cranium.distance else {}
    return {"cranium": [cranium.method, cranium.note], **distance}


def _unpack_cranium(values: Mapping[str, Any]) -> Cranium:
    method, note = values["cranium"]
    return Cranium(method, note, unpack_image("skull", values) if method == "skull" else None)


def pack_box(box: Box) -> Packed:
    return {
        "side": box.side,
        "image": to_fixed(box.image),
        "valid": box.valid,
        "tissues": to_bytes(box.tissues),
        "affine": box.affine,
        "to_template": box.to_template,
        "displacement": to_fixed(box.warp - grid_points(box.image.shape, box.to_template)),
        "measures": box.measures,
        **({} if box.scanned is None else {"scanned": to_fixed(box.scanned)}),
    }


def unpack_box(values: Mapping[str, Any]) -> Box:
    return Box(
        side=values["side"],
        image=from_fixed(values["image"]),
        valid=values["valid"],
        tissues=from_bytes(values["tissues"]),
        affine=values["affine"],
        to_template=values["to_template"],
        warp=from_fixed(values["displacement"])
        + grid_points(values["valid"].shape, values["to_template"]),
        measures=values["measures"],
        scanned=from_fixed(values["scanned"]) if "scanned" in values else None,
    )


def pack_atlas(atlas: Atlas) -> Packed:
    """Return the values of an atlas's bundle, which can be read as a box too."""
    inverse = Image(to_fixed(atlas.from_template.data / 2), atlas.from_template.affine)
    return {
        **pack_box(replace(atlas.box, scanned=None)),
        "parts": to_bytes(atlas.parts),
        **pack_image("from_template", inverse),
    }


def unpack_atlas(values: Mapping[str, Any]) -> Atlas:
    inverse = Image(2 * from_fixed(values["from_template.data"]), values["from_template.affine"])
    return Atlas(unpack_box(values), from_bytes(values["parts"]), inverse)


def pack_signature(signature: Volume) -> np.ndarray:
    """Return a signature as int16. Only the order of dot products matters, so its scale is not kept."""
    return to_fixed(100 * signature)


def pack_warped(warped: WarpedAtlases) -> Packed:
    return {
        "images": to_fixed(warped.images),
        "parts": to_bytes(warped.parts),
        "similarity": warped.similarity,
    }


def unpack_warped(stacks: list[Packed]) -> WarpedAtlases:
    """Unpack several stacks of registered atlases, and join them."""
    images, parts, similarity = (
        np.concatenate([one[key] for one in stacks]) for key in ("images", "parts", "similarity")
    )
    return WarpedAtlases(from_fixed(images), from_bytes(parts), similarity)


def pack_fusion(fusion: Fusion) -> Packed:
    return {"parts": fusion.parts, "weights": to_fixed(100 * fusion.weights)}


def unpack_fusion(values: Mapping[str, Any]) -> Fusion:
    weights = from_fixed(values["weights"])
    return Fusion(values["parts"], weights / weights.sum(axis=0))


def pack_corrector(corrector: Corrector) -> Packed:
    layers = {
        f"network{n}.{k}": layer
        for n, network in enumerate(corrector.networks)
        for k, layer in enumerate(network)
    }
    return {
        "depths": [len(network) for network in corrector.networks],
        "parts_by_slice": corrector.parts_by_slice,
        "features": FEATURES_VERSION,
        "matches_contrast": corrector.matches_contrast,
        **layers,
    }


def unpack_corrector(values: Mapping[str, Any]) -> Corrector:
    if values.get("features") not in (1, FEATURES_VERSION):
        raise DataError(
            "The library's corrector is from another release of hippoflow. Upgrade, or build "
            "the library again."
        )
    networks = [
        [values[f"network{n}.{k}"] for k in range(depth)]
        for n, depth in enumerate(values["depths"])
    ]
    if values["features"] == 1:  # its networks give no weight to what they were never told
        for network in networks:
            network[0] = np.pad(network[0], ((ACQUISITION_FEATURES, 0), (0, 0)))
    matches = values["features"] > 1 and values["matches_contrast"]
    return Corrector(networks, values["parts_by_slice"], matches_contrast=matches)


def pack_arrays(record: Any) -> Packed:
    """Return a dataclass of arrays, its float32 ones as float16. For the cache alone."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {
        key: value.astype(np.float16) if value.dtype == np.float32 else value
        for key, value in values.items()
    }


def unpack_arrays(kind: type[Record], values: Mapping[str, Any]) -> Record:
    """Return the inverse of `pack_arrays`."""
    return kind(
        **{
            key: value.astype(np.float32) if value.dtype == np.float16 else value
            for key, value in values.items()
        }
    )
