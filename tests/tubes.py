"""Bent tubes whose areas are known, as frames in any pose."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from hippoflow.nodes.core.axis import AXIS
from hippoflow.nodes.core.sampling import MIRROR, grid_points, make_affine
from hippoflow.nodes.shape.frame import Frame

LENGTH, WIDE, HIGH = 46.0, 7.0, 4.5
TAPERS = {
    "cylinder": lambda t: 1.0 * (np.abs(t) < 1),
    "ellipsoid": lambda t: np.maximum(1 - t**2, 0),
    "club": lambda t: np.maximum(1 - t**4, 0) * (1 - 0.4 * t),
}
"""The share of the full section, from -1 at the head to 1 at the tail."""


@dataclass(frozen=True)
class Tube:
    """An ellipse that is swept along an arc. In its own space the head points to -y."""

    kind: str = "club"
    bend_degrees: float = 0

    def coordinates(self, points):
        """Return mm along the axis from its middle, and across it in the wide and high directions."""
        x, y, z = points
        if not self.bend_degrees:
            return y, x, z
        radius = LENGTH / np.radians(self.bend_degrees)
        return radius * np.arctan2(y, radius - x), radius - np.hypot(y, radius - x), z

    def holds(self, points):
        along, u, v = self.coordinates(points)
        return (u / WIDE) ** 2 + (v / HIGH) ** 2 < TAPERS[self.kind](2 * along / LENGTH)

    def areas(self, places):
        """Return the mean area in each of so many equal stretches. They are alike for any bend."""
        fine = (np.arange(100 * places) + 0.5) / (50 * places) - 1
        return np.pi * WIDE * HIGH * TAPERS[self.kind](fine).reshape(places, -1).mean(axis=1)

    @property
    def volume(self):
        return LENGTH * self.areas(1)[0]

    def frame(self, seed=0, voxels=(0.9, 1.0, 1.1), side="left"):
        """Return its frame on a randomly turned grid, and the affine from the world to its own space.

        The warp is wrong by about 12 degrees and by waves of a mm, and knows nothing of the bend.
        """
        rng = np.random.default_rng(seed)
        turned = Rotation.random(random_state=rng).as_matrix() * voxels
        outline = np.mgrid[-8:15:2, -28:29:2, -5:6:2].reshape(3, -1)
        reach = np.linalg.solve(turned, outline[:, self.holds(outline)])
        first = reach.min(axis=1) - rng.uniform(4, 5, 3) / voxels
        shape = tuple((reach.max(axis=1) - first + 5 / np.array(voxels)).astype(int))
        to_own = make_affine(turned, turned @ first)
        shifts = (make_affine(1.0, (np.array(step) - 1) / 3) for step in np.ndindex(3, 3, 3))
        inside = np.mean([self.holds(grid_points(shape, to_own @ one)) for one in shifts], axis=0)

        aimed = Rotation.align_vectors([AXIS[-1] - AXIS[0], [1, 0, 0]], [[0, 1, 0], [1, 0, 0]])[0]
        wrong = Rotation.from_rotvec(rng.normal(0, 0.13, 3)) * aimed
        warp = grid_points(shape, make_affine(wrong.as_matrix(), AXIS[1]) @ to_own)
        warp += np.sin(warp[[1, 2, 0]] / 7)
        to_world = make_affine(Rotation.random(random_state=rng).as_matrix(), [-140, 210, 95])
        to_world = MIRROR @ to_world if side == "right" else to_world
        frame = Frame(side, to_world @ to_own, warp, inside.astype(np.float32))
        return frame, np.linalg.inv(to_world)
