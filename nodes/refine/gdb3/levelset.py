"""The 3GDB active contour: Zarpalas et al. (2014), eq. 11, in 3D and in mm.

The contour is the zero level of phi, which is negative inside. Each sign is derived from the
energy: a positive force moves a voxel out of the hippocampus.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from hippoflow.nodes.core.canny import gradient
from hippoflow.nodes.core.compiled import kernel
from hippoflow.nodes.core.distances import signed_distance
from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.parameters import Parameters
from hippoflow.nodes.core.sampling import bounds
from hippoflow.nodes.core.types import Evidence, Mask, Refinement, Volume
from hippoflow.nodes.refine.gdb3.appearance import fused_image, label_slope, surprise

_FAR = 4.0
"""phi is held within this many mm of zero."""
_REACH = 2.6
"""The contour can move this many mm outward from the SDM's 0.5 level."""
_STEPS_A_CHECK = 5
_VECTOR = 8


class LevelSetParameters(Parameters):
    """The weights of the four terms, and how the evolution starts and stops."""

    edge_weight: float = Field(default=0.15, ge=0)
    edge_gain: float = Field(default=4.0, ge=0)
    """g = 1 / (1 + gain x gradient), the gradient being in grey-white contrasts for each mm."""
    balloon: float = 0.0
    """The paper's alpha. Negative inflates."""
    region_weight: float = Field(default=0.8, ge=0)
    outside_weight: float = Field(default=0.0, ge=0)
    """The paper's lambda 2 for the image: how much the outside is taken to be uniform."""
    appearance_weight: float = Field(default=2.5, ge=0)
    """The region term again, with the atlases' local inside and outside in place of two means."""
    tissue_weight: float = Field(default=0.7, ge=0)
    white_share: float = Field(default=0.8, ge=0, le=1)
    """How far white matter counts as grey in the tissue term. Many protocols include the alveus."""
    prior_weight: float = Field(default=1.0, ge=0)
    prior_floor: float = Field(default=0.7, ge=0, le=1)
    """The share that the prior keeps where there are edges. At 0 nothing holds the contour there."""
    region_floor: float = Field(default=0.7, ge=0, le=1)
    """The share that the region and tissue terms keep outside the weak phase."""
    smoothness: float = Field(default=0.04, ge=0)
    """The paper's mu."""
    growth: float = 0.05
    """A constant outward pressure: the paper's -nu."""
    start: Literal["soft", "seeds"] = "soft"
    """From the SDM's 0.5 level, or as in the paper from its highest voxels."""
    time_step: float = Field(default=0.3, gt=0, le=1)
    max_steps: int = Field(default=300, ge=1)
    tolerance: float = Field(default=0.002, ge=0)
    """Converged when five steps move less than this share of the volume. At 0, all steps run."""


@dataclass(frozen=True)
class ContourMaps:
    """All that the contour sees, on a block round the prior. It does not depend on the weights."""

    image: Volume
    slope: Volume
    """The magnitude of the image's gradient."""
    appearance: Volume
    """How much more like the hippocampus a voxel looks than the fused atlases do there."""
    tissues: Volume
    """Smoothed grey and white matter."""
    sdm: Volume
    phases: Volume
    distance: Volume
    """Signed distance to the SDM's 0.5 level."""
    spacing: Volume
    corner: np.ndarray
    """Where the block starts in the box."""

    @property
    def block(self) -> tuple[slice, ...]:
        """The block, as an index into the box."""
        return tuple(map(slice, self.corner, self.corner + self.image.shape))


def contour_maps(evidence: Evidence) -> ContourMaps:
    """Cut the block in which the contour can move."""
    assert evidence.phases is not None
    box, sdm = evidence.box, evidence.fusion.sdm
    block = bounds(sdm > 0.5, np.ceil(_FAR / box.spacing).astype(int) + 1)
    image = box.image[block]
    images, weights = evidence.atlases.images, evidence.fusion.weights
    cut = (..., *block)
    expected = fused_image(images[cut], np.broadcast_to(weights, images.shape)[cut])
    slope = label_slope(images[cut], evidence.atlases.parts[cut].sum(axis=1), box.spacing)
    return ContourMaps(
        image=image,
        slope=np.linalg.norm(gradient(image, box.spacing, 0.5), axis=0),
        appearance=slope * surprise(image, expected, box.spacing),
        tissues=smooth(box.tissues[1:][cut], 0.5 / box.spacing),
        sdm=sdm[block],
        phases=evidence.phases[cut],
        distance=signed_distance(sdm[block] > 0.5, box.spacing),
        spacing=box.spacing,
        corner=np.array([axis.start for axis in block]),
    )


def refine_level_set(evidence: Evidence, parameters: LevelSetParameters) -> Refinement:
    """Evolve the contour from the SDM, and warn if it does not come to rest."""
    return refine_contour(contour_maps(evidence), parameters, evidence.box.image.shape)


def refine_contour(
    maps: ContourMaps, parameters: LevelSetParameters, shape: tuple[int, ...]
) -> Refinement:
    """Evolve the contour on maps that are already cut, and return its result on a box of `shape`."""
    phi, converged = evolve(maps, parameters)
    probability = np.zeros(shape, np.float32)
    probability[maps.block] = inside_probability(phi)
    warnings = []
    if not converged:
        warnings.append(f"the level set was still moving after {parameters.max_steps} steps")
    change = int((phi < 0).sum()) / max(int((maps.distance < 0).sum()), 1)
    if not 0.5 < change < 1.5:
        warnings.append(f"the level set ended at {change:.0%} of the atlases' volume")
    return Refinement(probability, warnings=tuple(warnings))


def inside_probability(phi: Volume) -> Volume:
    """Return a smooth step from 1 inside to 0 outside. It is not calibrated."""
    return 0.5 - 0.5 * np.sin(np.clip(phi / 2.0, -1, 1) * np.float32(np.pi / 2))


def evolve(
    maps: ContourMaps, parameters: LevelSetParameters, phi: Volume | None = None
) -> tuple[Volume, bool]:
    """Return the final phi, and whether it converged. A given `phi` replaces the start from the SDM."""
    p = parameters
    phi = np.clip(_starting_phi(maps, p) if phi is None else phi, -_FAR, _FAR).astype(np.float32)
    strides = np.array([phi.shape[1] * phi.shape[2], phi.shape[2], 1])
    free = np.pad(maps.distance[1:-1, 1:-1, 1:-1] < _REACH, 1).ravel()
    band = _in_whole_vectors(free, strides[0] + strides[1])
    runs = np.flatnonzero(np.diff(band, prepend=-1, append=-1) != 1)
    strong, weak, missing = maps.phases.reshape(3, -1)[:, band]
    regional = p.region_floor + (1 - p.region_floor) * weak
    prior = p.prior_floor + (1 - p.prior_floor) * missing
    shares = np.stack(
        [
            p.edge_weight * strong,
            2 * regional + missing,
            p.region_weight * regional,
            p.tissue_weight * regional,
            p.prior_weight * prior,
        ]
    )
    channels = np.stack(
        [maps.image, maps.tissues[0] + p.white_share * maps.tissues[1], maps.sdm]
    ).reshape(3, -1)
    stopping = (1 / (1 + p.edge_gain * maps.slope)).astype(np.float32).ravel()
    # Explicit curvature flow is stable only for short steps.
    diffusion = p.edge_weight + 2 * p.smoothness
    step = min(p.time_step, maps.spacing.min() ** 2 / (4 * diffusion + 1e-9))
    flat = phi.reshape(-1)
    steady = p.growth * shares[1] + p.appearance_weight * regional * maps.appearance.ravel()[band]
    shares, steady = np.ascontiguousarray(shares * free[band]), steady * free[band]
    rows = np.stack([shares[0], p.smoothness * shares[1], steady]).astype(np.float32)
    # With a row of ones, sums over the inside also count it. Beyond the band they never change.
    channels = np.vstack([channels, np.ones_like(flat)])
    near, totals, now = channels.take(band, axis=1), channels.sum(axis=1), flat[band] < 0
    beyond = channels @ (flat < 0).astype(np.float32) - near @ now.astype(np.float32)
    outside = np.array([[p.outside_weight], [1], [1]], np.float32)
    for done in range(0, p.max_steps, _STEPS_A_CHECK):
        before, inside = now, beyond + near @ now.astype(np.float32)
        if not 0 < inside[3] < flat.size:
            return phi, True
        own, other = (
            np.square(near[:3] - (sums[:3, None] / sums[3]).astype(np.float32))
            for sums in (inside, totals - inside)
        )
        rows[2] = (shares[2:] * (own - outside * other)).sum(axis=0) - steady
        _advance(
            flat,
            band,
            runs,
            strides,
            maps.spacing.astype(np.float32),
            stopping,
            rows,
            np.float32(p.balloon),
            np.float32(step),
            min(_STEPS_A_CHECK, p.max_steps - done),
        )
        now = flat[band] < 0
        if done and np.count_nonzero(before != now) < p.tolerance * inside[3] * step / p.time_step:
            return phi, True
    return phi, False


def _in_whole_vectors(free: Mask, margin: int) -> np.ndarray:
    """The indices of `free`, rounded out to runs that the processor can take eight at a time."""
    touched = np.pad(free, (0, -len(free) % _VECTOR)).reshape(-1, _VECTOR).any(axis=1)
    return margin + np.flatnonzero(np.repeat(touched, _VECTOR)[margin : len(free) - margin])


def _starting_phi(maps: ContourMaps, parameters: LevelSetParameters) -> Volume:
    if parameters.start == "seeds":
        return signed_distance(maps.sdm >= 0.95 * maps.sdm.max(), maps.spacing)
    return 0.5 * maps.distance + (1 - 2 * maps.sdm)


@kernel
def _advance(
    phi: Volume,
    band: np.ndarray,
    runs: np.ndarray,
    strides: np.ndarray,
    spacing: Volume,
    stopping: Volume,
    rows: Volume,
    balloon: np.float32,
    step: np.float32,
    steps: int,
) -> None:
    """Explicit steps. `rows` holds each band voxel's edge and curvature weights, and force.

    `runs` cuts the band into stretches of neighbours, along which the loop can be vectorised.
    """
    # Unsigned indices spare the test for a negative one, at every neighbour.
    sx, sy, sz = np.uint64(strides[0]), np.uint64(strides[1]), np.uint64(strides[2])
    one, half, zero, far = np.float32(1), np.float32(0.5), np.float32(0), np.float32(_FAR)
    hx, hy, hz = one / spacing[0], one / spacing[1], one / spacing[2]
    edge_weights, curvature_weights, forces = rows[0], rows[1], rows[2]
    updated = np.empty(len(band), np.float32)
    for _ in range(steps):
        for run in range(len(runs) - 1):
            first = np.uint64(runs[run])
            start = np.uint64(band[first])
            for k in range(np.uint64(runs[run + 1]) - first):
                i, n = start + np.uint64(k), first + np.uint64(k)
                value = phi[i]
                bx, by, bz = (
                    (value - phi[i - sx]) * hx,
                    (value - phi[i - sy]) * hy,
                    (value - phi[i - sz]) * hz,
                )
                fx, fy, fz = (
                    (phi[i + sx] - value) * hx,
                    (phi[i + sy] - value) * hy,
                    (phi[i + sz] - value) * hz,
                )
                x, y, z = half * (fx + bx), half * (fy + by), half * (fz + bz)
                xx, yy, zz = (fx - bx) * hx, (fy - by) * hy, (fz - bz) * hz
                xy = (
                    half
                    * hx
                    * hy
                    * (phi[i + sx + sy] - phi[i + sx - sy] - phi[i - sx + sy] + phi[i - sx - sy])
                )
                xz = (
                    half
                    * hx
                    * hz
                    * (phi[i + sx + sz] - phi[i + sx - sz] - phi[i - sx + sz] + phi[i - sx - sz])
                )
                yz = (
                    half
                    * hy
                    * hz
                    * (phi[i + sy + sz] - phi[i + sy - sz] - phi[i - sy + sz] + phi[i - sy - sz])
                )
                square = x * x + y * y + z * z + np.float32(1e-4)
                bend = (
                    xx * (y * y + z * z)
                    + yy * (x * x + z * z)
                    + zz * (x * x + y * y)
                    - x * y * xy
                    - x * z * xz
                    - y * z * yz
                ) / square
                curvature = min(max(bend / np.sqrt(square), -hx - hy), hx + hy)
                # The balloon and the pull of the edges are advections, so they take upwind differences.
                s = one if balloon > zero else -one
                ux, uy, uz = (
                    max(s * fx, -s * bx, zero),
                    max(s * fy, -s * by, zero),
                    max(s * fz, -s * bz, zero),
                )
                gx, gy, gz = (
                    half * hx * (stopping[i + sx] - stopping[i - sx]),
                    half * hy * (stopping[i + sy] - stopping[i - sy]),
                    half * hz * (stopping[i + sz] - stopping[i - sz]),
                )
                pull = (
                    gx * (fx if gx > zero else bx)
                    + gy * (fy if gy > zero else by)
                    + gz * (fz if gz > zero else bz)
                )
                edge = stopping[i] * (bend + balloon * np.sqrt(ux * ux + uy * uy + uz * uz)) + pull
                dirac = one / (one + value * value)
                change = edge_weights[n] * edge + dirac * (
                    curvature_weights[n] * curvature + forces[n]
                )
                updated[n] = min(max(value + step * change, -far), far)
        for m in range(len(band)):
            phi[np.uint64(band[m])] = updated[m]
