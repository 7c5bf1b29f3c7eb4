"""Align another image of the session to the scan, and tell whether that has worked.

No measure of likeness has one threshold for a FLAIR and a noisy PET. So the image is also fitted to
the scan's mirror image: a brain of the same size, age and contrast, whose folds lie elsewhere. Only
the right head in the right place fits the scan clearly better than that.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from hippoflow.nodes.core.affine import rotation, search_poses
from hippoflow.nodes.core.axis import AXIS
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import MIRROR, make_affine, resample, shrink, transform
from hippoflow.nodes.core.types import Affine, Image, Volume
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.sample.fit import Fit, Level, plain_copy
from hippoflow.nodes.sample.types import Alignment

_LEAST_EXPLAINED = 0.2
_LEAST_ADVANTAGE = 0.08
"""The scan must explain this share of what its mirror image leaves unexplained."""
_LARGEST_SHIFT_MM = 1.5
"""By how much a fit to the surroundings of one hippocampus alone may move it."""

_UNLIKE = "could not be aligned: it shows another head, or too little anatomy"
_MIRRORED = (
    "could not be aligned: it fits best with left and right exchanged, so check both headers"
)
_DISTORTED = "could not be aligned: it is distorted, by {:.1f} mm at a hippocampus"

_SURROUNDINGS_MM = 40.0
_SEARCH_MM, _MARGIN_MM = 8.0, 40.0
_USUAL_TURNS = [(pitch, 0, 0) for pitch in (0, -20, 20)]
_RARE_TURNS = list(product((0, -20, 20, -40, 40), (0, -25, 25), (0, -25, 25)))
"""Pitch, roll and yaw in degrees, from what the two headers say."""


class Aligner:
    """Finds and checks poses of one image, whose gaps are NaN, on one scan."""

    def __init__(self, location: Location, image: Image) -> None:
        self._location, self._copy = location, plain_copy(image)
        self._coarse, self._fine = (
            Level(location.head, location.brain_mask, self._copy, spacing) for spacing in (6.0, 3.0)
        )

    def align(self) -> Alignment:
        """Return the best pose. Rare turns of the head are tried only if the usual ones fail."""
        best = Fit(np.eye(4))
        for turns in (_USUAL_TURNS, _RARE_TURNS):
            fits = [self._coarse.fit(start) for start in (best.pose, *self._starts(turns))]
            best = max(fits, key=_merit)
            if (found := self.refine(best.pose)).cause != _UNLIKE:
                break
        return found

    def refine(self, start: Affine) -> Alignment:
        """Return the best pose near a start, with the cause if it cannot be trusted."""
        own = self._fine.fit(start)
        rival = self._mirrored(own)
        if rival.explained > own.explained:  # perhaps only because its start was luckier
            own = max(own, self._mirrored(rival), key=_merit)
        worse, better = sorted([own.explained, rival.explained])
        advantage = (own.explained - rival.explained) / max(1 - worse, 1e-6)
        measures = {"explained": own.explained, "advantage": advantage}
        if better < _LEAST_EXPLAINED or abs(advantage) < _LEAST_ADVANTAGE:
            return Alignment(own.pose, _UNLIKE, measures)
        if advantage < 0:
            return Alignment(own.pose, _MIRRORED, measures)
        measures["shift_mm"] = shift = max(self._local_shifts(own.pose))
        cause = _DISTORTED.format(shift) if shift > _LARGEST_SHIFT_MM else None
        return Alignment(own.pose, cause, measures)

    def _starts(self, turns: Sequence[tuple[int, int, int]]) -> Iterator[Affine]:
        """Yield the best places anywhere in the image, for each way in which the head may look."""
        head, brain = self._location.head, self._location.brain_mask
        values, known = (_on_world_axes(Image(one, self._copy.affine)) for one in self._copy.data)
        detail = Image(_coarse_detail(values.data, known.data), values.affine)
        t1, tissue = (
            np.minimum(head.data / np.percentile(head.data[brain], rank), 1) for rank in (75, 35)
        )
        region = shrink(Image(brain.astype(np.float32), head.affine), _SEARCH_MM)
        poses = [rotation(*turn) for turn in turns]
        # The whole head as it is; then the brain alone: reversed, and with even tissue either way.
        looks = [(t1, np.ones_like(region.data))]
        looks += [(look * brain, region.data) for look in (-t1, tissue, -tissue)]
        for look, shown in looks:
            small = _coarse_detail(shrink(Image(look, head.affine), _SEARCH_MM).data, shown)
            found = search_poses(Image(small, region.affine), region.data > 0.5, detail, poses)
            yield from (pose for _, pose in found[:2])

    def _mirrored(self, fit: Fit) -> Fit:
        """Return the best fit with left and right exchanged. Coarse voxels reach far, but can stray."""
        start = fit.pose @ self._mirror()
        return max(map(self._fine.fit, (start, self._coarse.fit(start).pose)), key=_merit)

    def _mirror(self) -> Affine:
        """Return the reflection of the scan's world in the plane between its hemispheres."""
        from_template = self._location.from_template
        normal = np.linalg.inv(from_template)[0, :3]
        normal /= np.linalg.norm(normal)
        twice = 2 * np.outer(normal, normal)
        return make_affine(np.eye(3) - twice, twice @ from_template[:3, 3])

    def _local_shifts(self, pose: Affine) -> Iterator[float]:
        for side in (np.eye(4), MIRROR):
            centre = transform(self._location.from_template @ side, AXIS[1][:, None])
            apart = np.linalg.norm(self._fine.points - centre[..., None, None], axis=0)
            local = self._fine.fit(pose, apart < _SURROUNDINGS_MM).pose
            yield float(np.linalg.norm(transform(local, centre) - transform(pose, centre)))


def _merit(fit: Fit) -> float:
    """A small overlap counts for less, since it can be explained by chance."""
    return fit.explained * fit.overlap_ml**0.25


def _coarse_detail(values: Volume, known: Volume) -> Volume:
    """Return the values less their local mean. They are zero where they are not `known`."""
    return values - known * smooth(values, 1.0) / (smooth(known, 1.0) + 1e-3)


def _on_world_axes(image: Image) -> Image:
    """Return the image on a coarse grid along the world's axes, as `search_poses` needs it.

    The grid has a margin, since the brain's centre is sought only within it, and may miss a slab.
    """
    small = shrink(image, _SEARCH_MM)
    ends = np.array(list(product(*((0, length - 1) for length in small.data.shape)))).T
    corners = transform(small.affine, ends)
    shape = tuple(np.rint((np.ptp(corners, axis=1) + _MARGIN_MM) / _SEARCH_MM).astype(int) + 1)
    affine = make_affine(_SEARCH_MM, corners.min(axis=1) - _MARGIN_MM)
    return Image(resample(small, shape, affine, zero_beyond=True), affine)
