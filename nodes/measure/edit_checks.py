"""Quality control of a correction by hand, against the automatic labels that it started from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hippoflow.nodes.core.types import SIDES, Affine, Mask, Side, Verdict, Volume
from hippoflow.nodes.measure.labelling import WHOLE_LABEL

LEAST_DICE = 0.8
"""Two tracings of one hippocampus agree at about 0.85. Another person's, or a shifted one, lies below."""
FURTHEST_PIECE_MM = 4.0


@dataclass(frozen=True)
class CorrectionCheck:
    """What is wrong with a correction."""

    refusal: str | None = None
    """Why it cannot be applied, as the rest of a sentence that begins with its file's name."""
    doubts: tuple[str, ...] = ()


def check_correction(
    before: Volume, after: Volume, sides: Sequence[Side], affine: Affine, verdict: Verdict
) -> CorrectionCheck:
    """Check the labels `after` a correction, given those `before` it and their `verdict`.

    A side may be erased, as after surgery, only if quality control had doubted the result.
    """
    masks = {side: after == WHOLE_LABEL[side] for side in SIDES}
    missing = [side for side in sides if not masks[side].any()]
    if len(missing) == len(sides):
        return CorrectionCheck("is empty. Check that your viewer saved the labels.")
    if missing and verdict == "pass":
        return CorrectionCheck(
            f"has no {missing[0]} hippocampus, although a sound one was found there. Start from a "
            f"copy of the automatic labels, and keep both sides."
        )
    misplaced = on_the_wrong_side(masks["left"], masks["right"], affine)
    remedy = "17 is the participant's left and 53 the right"
    if 2 * misplaced > np.count_nonzero(after):
        return CorrectionCheck(f"has its sides swapped. Paint it again: {remedy}.")
    doubts = [f"the correction has no {side} hippocampus" for side in missing]
    if misplaced:
        doubts.append(
            f"{misplaced} voxels of the correction lie on the other side from their label, and "
            f"count for the label's side: {remedy}"
        )
    for side in sides:
        if side not in missing:
            doubts += _doubts(side, before == WHOLE_LABEL[side], masks[side], affine)
    return CorrectionCheck(None, tuple(doubts))


def sides_by_position(labels: Volume, automatic: Volume, affine: Affine) -> Volume | None:
    """Return any labels as 17 and 53, by the automatic hippocampus that each voxel lies nearest to.

    The answer is None where position leaves a doubt: if the voxels near one hippocampus have several
    values, or mostly miss it.
    """
    indices = np.argwhere(labels)
    known = [label for label in WHOLE_LABEL.values() if (automatic == label).any()]
    if not known:
        return None
    centres = np.array([np.argwhere(automatic == label).mean(axis=0) for label in known])
    distances = np.linalg.norm((indices[:, None] - centres) @ affine[:3, :3].T, axis=-1)
    placed = np.zeros_like(labels, np.uint8)
    placed[tuple(indices.T)] = np.array(known)[distances.argmin(axis=1)]
    for label in known:
        own = placed == label
        if own.any() and (np.ptp(labels[own]) or np.mean(automatic[own] == label) < 0.5):
            return None
    return placed


def on_the_wrong_side(left: Mask, right: Mask, affine: Affine) -> int:
    """Return how many voxels have the label of one hippocampus, but lie where the other should."""
    lefts, rights = (np.argwhere(mask) @ affine[:3, :3].T for mask in (left, right))
    if not len(lefts) or not len(rights):
        return 0
    start, end = np.median(lefts, axis=0), np.median(rights, axis=0)
    across = (end - start) * np.sign(end[0] - start[0])
    middle = (start + end) / 2 @ across
    return int(np.sum(lefts @ across > middle) + np.sum(rights @ across < middle))


def _doubts(side: Side, before: Mask, after: Mask, affine: Affine) -> Iterator[str]:
    kept, sizes = (
        np.count_nonzero(before & after),
        np.count_nonzero(before) + np.count_nonzero(after),
    )
    if (dice := 2 * kept / sizes) < LEAST_DICE:
        yield (
            f"the correction is far from the automatic outline on the {side} (Dice {dice:.2f}): "
            "check that it is this scan's, and not shifted"
        )
    if 2 * kept < sizes and (gaps := _outlying(before, after, affine)).size:
        yield (
            f"the correction has outlying voxels on the {side} ({gaps.size}), up to "
            f"{gaps.max():.0f} mm from the hippocampus"
        )


def _outlying(before: Mask, after: Mask, affine: Affine) -> Volume:
    """Return the distance in mm of each added voxel whose piece lies far from the largest piece."""
    from scipy import ndimage
    from scipy.spatial import KDTree

    indices = np.argwhere(after)
    block = tuple(map(slice, indices.min(axis=0), indices.max(axis=0) + 1))
    piece = ndimage.label(after[block], np.ones((3, 3, 3)))[0][after[block]]
    points = indices @ affine[:3, :3].T
    gaps = KDTree(points[piece == np.bincount(piece).argmax()]).query(points)[0]
    nearest = np.asarray(ndimage.minimum(gaps, piece, np.arange(1, piece.max() + 1)))
    return gaps[(nearest[piece - 1] > FURTHEST_PIECE_MM) & ~before[after]]
