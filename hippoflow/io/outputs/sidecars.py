"""What the JSON sidecars of label images say.

In BIDS, an image inherits every key of the automatic result's sidecar that its own lacks. So the
sidecar of a corrected or longitudinal image restates each key that would not be true of it.
"""

from collections.abc import Mapping
from typing import Any

from hippoflow.io.measures import measure_result
from hippoflow.io.outputs.records import FORMAT_VERSION, ScanRecord
from hippoflow.nodes.core.types import Cranium, Quality, ScanResult

_NO_CRANIUM = Cranium(None, "The scan is a crop.")


def describe_scan(result: ScanResult, provenance: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sidecar of an automatic result, without the checksums of its images."""
    cranium = result.cranium or (_NO_CRANIUM if result.icv_mm3 is None else Cranium("affine"))
    return {
        "FormatVersion": FORMAT_VERSION,
        "Description": "Automatic segmentation of the hippocampus, on the grid of its scan.",
        "Manual": False,
        **provenance,
        "Contrast": result.contrast,
        "Parts": list(result.part_names) if len(result.part_names) > 1 else [],
        "VolumesFrom": "probabilities" if result.calibrated else "labels",
        "Volumes": {name: round(size, 2) for name, size in measure_result(result).items()},
        "IntracranialVolume": _rounded(result.icv_mm3, 0),
        "IntracranialVolumeMethod": cranium.method,
        "IntracranialVolumeNote": cranium.note,
        "QualityControl": _quality(result.quality),
    }


def describe_correction(record: ScanRecord) -> dict[str, Any]:
    """Return the sidecar of a correction by hand, and of the images that follow from it."""
    correction = record.correction
    assert correction is not None
    quality = Quality(record.quality.verdict, record.quality.reasons, None)
    return {
        "FormatVersion": FORMAT_VERSION,
        "Description": "A segmentation of the hippocampus that was corrected by hand.",
        "Manual": True,
        "Methods": [],
        "StartedFrom": {side: str(correction.bases[side].recipe) for side in correction.edits},
        "Volumes": {
            n: size for one in correction.edits.values() for n, size in one.volumes.items()
        },
        **_not_automatic(
            "correction", quality if record.edited else Quality("fail", record.warnings, None)
        ),
    }


def describe_visit(shared: Mapping[str, Any], volumes: Mapping[str, float]) -> dict[str, Any]:
    """Return a visit's longitudinal sidecar, given what those of all the person's visits share."""
    quality = Quality("warn" if shared["Notes"] else "pass", tuple(shared["Notes"]), None)
    own = {"Volumes": volumes, **_not_automatic("longitudinal", quality)}
    return {"FormatVersion": FORMAT_VERSION, **shared, **own}


def _not_automatic(volumes_from: str, quality: Quality) -> dict[str, Any]:
    return {
        "VolumesFrom": volumes_from,
        "QualityControl": _quality(quality),
        "ImageChecksums": {},
        "PartVoxels": {},
        "Samples": {},
    }


def _quality(quality: Quality) -> dict[str, Any]:
    return {
        "Verdict": quality.verdict,
        "Reasons": list(quality.reasons),
        "Notes": list(quality.notes),
        "PredictedDice": _rounded(quality.predicted_dice, 3),
        "Measures": {name: _rounded(value, 6) for name, value in quality.measures.items()},
    }


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(float(value), digits)
