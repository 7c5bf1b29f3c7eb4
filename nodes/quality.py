"""Automatic quality control: a verdict, its reasons in plain words, and a predicted Dice."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hippoflow.nodes.affine import correlation
from hippoflow.nodes.inspection import HIPPOCAMPUS_REACH
from hippoflow.nodes.types import Evidence, Quality, Side, Verdict, Volume


def fusion_measures(evidence: Evidence) -> dict[str, float]:
    """How well the atlases matched the scan, and each other."""
    labels = evidence.atlases.labels > 0.5
    consensus = labels.mean(axis=0) > 0.5
    overlaps = [np.count_nonzero(one & consensus) for one in labels]
    sizes = [np.count_nonzero(one) + np.count_nonzero(consensus) for one in labels]
    box, typical = evidence.box, evidence.atlases.images.mean(axis=0)
    near = box.valid & (box.axis_distance < HIPPOCAMPUS_REACH + 2)
    thirds = np.digitize(box.warp[1], (-31, -20))
    inside = consensus & box.valid
    return {
        "local_match": min(
            correlation(box.image[near & (thirds == k)], typical[near & (thirds == k)])
            for k in range(3)
        ),
        "beyond_view": float(np.count_nonzero(consensus & ~box.valid) / max(consensus.sum(), 1)),
        "not_grey": float((np.abs(box.image[inside]) > 0.7).sum() / max(inside.sum(), 1)),
        "fluid": float((box.image[inside] < -0.7).sum() / max(inside.sum(), 1)),
        "front_share": float((thirds[consensus] == 2).sum() / max(consensus.sum(), 1)),
        "atlas_match": float(evidence.atlases.similarity.mean()),
        "atlas_agreement": float(np.mean(2 * np.array(overlaps) / np.maximum(sizes, 1))),
    }


def result_measures(parts: Volume, spacing: Volume) -> dict[str, float]:
    """The size of a result, and the Dice that it would have if its probabilities were true."""
    whole = parts.sum(axis=0)
    inside = whole > 0.5
    return {
        "volume_mm3": float(inside.sum() * np.prod(spacing)),
        "confidence": float(2 * whole[inside].sum() / max(whole.sum() + inside.sum(), 1)),
    }


def assess(
    head: Mapping[str, float],
    sides: Mapping[Side, Mapping[str, float]],
    reference: Sequence[Mapping[str, Any]],
    warnings: Sequence[str],
) -> Quality:
    """Judge one scan. `reference` holds the library's held-out cases, if it has any."""
    findings: list[tuple[Verdict, str]] = [("warn", text) for text in warnings]
    for side, measures in sides.items():
        if measures["box_match"] < 0.6:
            findings.append(("fail", f"the {side} temporal lobe does not look like the template"))
        if measures["coverage"] < 0.98:
            findings.append(("fail", f"the field of view cuts the {side} hippocampus"))
    verdicts = {verdict for verdict, _ in findings}
    verdict: Verdict = "fail" if "fail" in verdicts else "warn" if verdicts else "pass"
    measured = dict(head) | {
        f"{side}_{key}": value for side, values in sides.items() for key, value in values.items()
    }
    predicted = float(np.mean([case["dice"] for case in reference])) if reference else None
    return Quality(verdict, tuple(text for _, text in findings), predicted, measured)
