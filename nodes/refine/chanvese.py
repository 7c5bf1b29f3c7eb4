"""The region-based contour of Chan and Vese (2001) in a narrow band, for `agdb`, `gdb` and `vsp`.

phi is negative inside, so a positive force moves a voxel out of the hippocampus.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.distances import signed_distance
from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Evidence, Mask, Refinement, Volume
from hippoflow.nodes.refine.gdb3.levelset import inside_probability

REACH = 3.0
"""How many mm the contour may move outwards from the prior. phi is held within it too."""
_STEPS_A_ROUND = 5
_SEED_SHARE = 0.95

Force = Callable[[Mask], Volume]
"""From the current inside to the force on each voxel of the band."""


class ChanVeseParameters(Parameters):
    """What the three contours share. Each states its own calibrated weights."""

    inside_weight: float = Field(ge=0)
    """Lambda 1: the cost of a voxel inside that is unlike the inside's mean intensity."""
    outside_weight: float = Field(ge=0)
    """Lambda 2: the same for the outside."""
    smoothness: float = Field(ge=0, le=10)
    """Mu: the weight of the surface's area."""
    growth: float
    """Nu: a constant outward pressure."""
    start: Literal["soft", "seeds"] = "soft"
    """From the SDM's 0.5 level, or as in the paper from its highest voxels."""
    time_step: float = Field(1.0, gt=0, le=2)
    max_steps: int = Field(400, ge=1)
    tolerance: float = Field(0.002, gt=0)
    """Converged when less than this share of the volume changes in five units of time."""


@dataclass(frozen=True)
class Domain:
    """The block round the prior in which a contour moves."""

    block: tuple[Any, ...]
    """One slice for each axis of the box."""
    box_shape: tuple[int, ...]
    spacing: Volume
    image: Volume
    sdm: Volume
    distance: Volume
    """Signed distance to the SDM's 0.5 level."""
    band: np.ndarray
    """Flat indices of the voxels that may change. None lies on a face of the block."""

    def paste(self, values: Volume) -> Volume:
        """Values of the block on the box's grid, with zero elsewhere."""
        whole = np.zeros(self.box_shape, np.float32)
        whole[self.block] = values
        return whole


def cut_domain(evidence: Evidence) -> Domain:
    """Cut the block round the fused outline in which the contour may move."""
    box, sdm = evidence.box, evidence.fusion.sdm
    block = bounds(sdm > 0.5, np.ceil(REACH / box.spacing).astype(int) + 1)
    distance = signed_distance(sdm[block] > 0.5, box.spacing)
    movable = np.zeros(distance.shape, bool)
    movable[1:-1, 1:-1, 1:-1] = distance[1:-1, 1:-1, 1:-1] < REACH
    return Domain(
        block=block,
        box_shape=sdm.shape,
        spacing=box.spacing,
        image=np.ascontiguousarray(box.image[block], np.float32),
        sdm=np.ascontiguousarray(sdm[block], np.float32),
        distance=distance,
        band=np.flatnonzero(movable),
    )


def unrefined(evidence: Evidence) -> Refinement | None:
    """Return the fusion with a warning if it has no boundary for a contour to start from, or else None."""
    sdm = evidence.fusion.sdm
    if 0 < np.count_nonzero(sdm > 0.5) < sdm.size:
        return None
    warning = "the prior is empty or fills the box, so there was no contour to refine"
    return Refinement(np.clip(sdm, 0, 1).astype(np.float32), warnings=(warning,))


def contour_warnings(inside: Mask, converged: bool, max_steps: int) -> tuple[str, ...]:
    """Return the warnings about how a contour's evolution ended."""
    if not inside.any():
        return ("the contour shrank to nothing",)
    return () if converged else (f"the contour was still moving after {max_steps} steps",)


def region_force(
    feature: Volume, inside: Mask, band: np.ndarray, inside_weight: float, outside_weight: float
) -> Volume:
    """Return the Chan-Vese force: positive where a voxel of the band is more like the outside's mean."""
    values, count = feature.ravel()[band], np.count_nonzero(inside)
    total = float(feature[inside].sum())
    mean_inside, mean_outside = (
        total / count,
        (float(feature.sum()) - total) / (inside.size - count),
    )
    return (
        inside_weight * (values - mean_inside) ** 2 - outside_weight * (values - mean_outside) ** 2
    )


def surface(inside: Mask) -> Mask:
    """Return the voxels, inside and outside, that share a face with one of the other kind."""
    touching = np.zeros_like(inside)
    for axis in range(3):
        mask, out = np.moveaxis(inside, axis, 0), np.moveaxis(touching, axis, 0)
        crossing = mask[1:] != mask[:-1]
        out[1:] |= crossing
        out[:-1] |= crossing
    return touching


def evolve_contour(domain: Domain, force: Force, parameters: ChanVeseParameters) -> Refinement:
    """Descend the energy until the contour rests. `force` is asked again every five steps."""
    p = parameters
    phi = np.clip(_starting_phi(domain, p), -REACH, REACH).astype(np.float32)
    flat, spacing = phi.reshape(-1), domain.spacing.astype(np.float32)
    # Explicit curvature flow is stable only for short steps.
    step = min(p.time_step, float(spacing.min()) ** 2 / (4 * p.smoothness + 1e-9))
    converged, elapsed, earlier = False, 0.0, phi < 0
    for done in range(0, p.max_steps, _STEPS_A_ROUND):
        inside = phi < 0
        if inside.all() or not inside.any():
            break
        pressure = force(inside) - p.growth
        for _ in range(min(_STEPS_A_ROUND, p.max_steps - done)):
            values = flat[domain.band]
            speed = pressure + p.smoothness * curvature(phi, domain.band, spacing)
            flat[domain.band] = np.clip(values + step * speed / (1 + values**2), -REACH, REACH)
            elapsed += step
        if elapsed >= 5:
            moved = np.count_nonzero(earlier != (phi < 0))
            if converged := bool(moved < p.tolerance * np.count_nonzero(earlier) * elapsed / 5):
                break
            elapsed, earlier = 0.0, phi < 0
    return Refinement(
        domain.paste(inside_probability(phi)),
        warnings=contour_warnings(phi < 0, converged, p.max_steps),
    )


def _starting_phi(domain: Domain, parameters: ChanVeseParameters) -> Volume:
    if parameters.start == "seeds":
        seeds = domain.sdm >= _SEED_SHARE * domain.sdm.max()
        # Shallow, so that no voxel is so far from zero that the contour seems at rest before it.
        return np.clip(signed_distance(seeds, domain.spacing), -1, 1)
    return 0.5 * domain.distance + (1 - 2 * domain.sdm)


@kernel
def curvature(phi: Volume, band: np.ndarray, spacing: Volume) -> Volume:
    """Return div(grad phi / |grad phi|) in 1/mm at the band's flat indices, capped at voxel scale."""
    flat, out = phi.reshape(-1), np.empty(len(band), np.float32)
    sx, sy = phi.shape[1] * phi.shape[2], phi.shape[2]
    half, two = np.float32(0.5), np.float32(2)
    hx, hy, hz = half / spacing[0], half / spacing[1], half / spacing[2]
    limit = two * (hx + hy)
    for n in range(len(band)):
        i = band[n]
        x = hx * (flat[i + sx] - flat[i - sx])
        y = hy * (flat[i + sy] - flat[i - sy])
        z = hz * (flat[i + 1] - flat[i - 1])
        square = x * x + y * y + z * z
        if square == 0:
            out[n] = 0
            continue
        xx = two * hx * hx * (flat[i + sx] + flat[i - sx] - two * flat[i])
        yy = two * hy * hy * (flat[i + sy] + flat[i - sy] - two * flat[i])
        zz = two * hz * hz * (flat[i + 1] + flat[i - 1] - two * flat[i])
        xy = (
            hx
            * hy
            * (flat[i + sx + sy] - flat[i + sx - sy] - flat[i - sx + sy] + flat[i - sx - sy])
        )
        xz = hx * hz * (flat[i + sx + 1] - flat[i + sx - 1] - flat[i - sx + 1] + flat[i - sx - 1])
        yz = hy * hz * (flat[i + sy + 1] - flat[i + sy - 1] - flat[i - sy + 1] + flat[i - sy - 1])
        bend = two * (
            xx * (y * y + z * z)
            + yy * (x * x + z * z)
            + zz * (x * x + y * y)
            - (x * y * xy + x * z * xz + y * z * yz)
        )
        square += np.float32(1e-4)
        out[n] = min(max(bend / (square * np.sqrt(square)), -limit), limit)
    return out
