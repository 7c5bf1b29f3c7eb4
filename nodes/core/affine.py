"""Affine registration of a template to a scan: an exhaustive coarse search, then Gauss-Newton."""

from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np
from scipy import fft

from hippoflow.nodes.core.sampling import (
    grid_points,
    make_affine,
    sample,
    sample_world,
    transform,
    within,
)
from hippoflow.nodes.core.types import Affine, Image, Mask, Volume, voxel_size


def rotation(pitch: float, roll: float = 0.0, yaw: float = 0.0) -> Affine:
    """Return the affine that rotates about x, y and z by these angles in degrees."""
    result = np.eye(4)
    for axis, angle in enumerate(np.radians([pitch, roll, yaw])):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        turn = np.eye(4)
        turn[[a, a, b, b], [a, b, a, b]] = (
            np.cos(angle),
            -np.sin(angle),
            np.sin(angle),
            np.cos(angle),
        )
        result = result @ turn
    return result


def correlation(a: Volume, b: Volume) -> float:
    """Return Pearson's r of two arrays, or 0 where it is undefined."""
    if a.size < 2:
        return 0.0
    a, b = (np.ravel(v) - v.mean(dtype=np.float64) for v in (a, b))
    return float(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-30))


def search_poses(
    template: Image, region: Mask, scan: Image, poses: Iterable[Affine], *, partial: bool = False
) -> list[tuple[float, Affine]]:
    """Find the best shift for each rotation and scale, and return (correlation, affine), best first.

    `scan` has isotropic voxels along the world's axes. The affines go from template mm to the
    scan's world mm. What lies beyond the scan counts as zero, or, if it is `partial`, as unknown.
    """
    size = float(voxel_size(scan.affine).mean())
    inside = transform(template.affine, np.argwhere(region).T)
    centre = inside.mean(axis=1)
    reach = int(np.linalg.norm(inside - centre[:, None], axis=0).max() / size) + 1
    shape = [fft.next_fast_len(max(n + reach, 2 * reach + 1), real=True) for n in scan.data.shape]
    spectra = fft.rfftn(np.stack([scan.data, scan.data**2, np.ones_like(scan.data)]), shape)
    window = make_affine(size, -reach * size)
    layers = Image(np.stack([template.data, region.astype(np.float32)]), template.affine)
    found = []
    for pose in poses:
        to_template = make_affine(1.0, centre) @ np.linalg.inv(pose) @ window
        values, weight = sample_world(layers, grid_points([2 * reach + 1] * 3, to_template))
        total = weight.sum()
        values -= (values * weight).sum() / total
        kernels = fft.rfftn(np.stack([values * weight, weight]), shape).conj()
        product, plain, square = fft.irfftn(kernels[[0, 1, 1]] * spectra[[0, 0, 1]], shape)
        seen, own_spread = total, (values**2 * weight).sum()
        if partial:
            kernels = np.concatenate([kernels, fft.rfftn(values**2 * weight, shape).conj()[None]])
            own, seen, own_square = fft.irfftn(kernels * spectra[2], shape)
            seen = np.maximum(seen, 0.1 * total)
            product -= own * plain / seen
            # Less overlap costs a little, or any two edges would match.
            own_spread = np.maximum(own_square - own**2 / seen, 0.05 * own_spread)
            own_spread *= (total / seen) ** 0.25
        spread = square - plain**2 / seen
        score = product / np.sqrt(np.maximum(spread, 0.02 * spread.max() + 1e-12) * own_spread)
        peak = np.unravel_index(score.argmax(), score.shape)
        corner = (np.array(peak) + reach) % shape - reach
        found.append(
            (
                float(score[peak]),
                scan.affine @ make_affine(1.0, corner) @ np.linalg.inv(to_template),
            )
        )
    return sorted(found, key=lambda item: -item[0])


def fit_affine(
    points: Volume,
    values: Volume,
    scan: Image,
    start: Affine,
    *,
    iterations: int,
    gain_order: int = 1,
    stiffness: float = 0.0,
    overlap_power: float = 0.5,
) -> tuple[Affine, float]:
    """Refine an affine from template mm to the scan's world, and give the correlation reached.

    The template has `values` at `points` (3, n). The scan may differ from it by an offset and by
    a gain that is a polynomial of `gain_order` in space, which absorbs a bias field. Outliers
    (lesions, fat, large ventricles) get less weight. `stiffness` holds the linear part near its start.
    The correlation is multiplied by the share of points in the scan, to the `overlap_power`.
    """
    centre = points.mean(axis=1, keepdims=True)
    extent = float(np.sqrt(((points - centre) ** 2).mean()))
    local = np.vstack([(points - centre) / extent, np.ones_like(values)]).astype(np.float32)
    to_local = make_affine(1 / extent, -centre[:, 0] / extent)
    gains = np.array(
        [local[list(k)].prod(axis=0) for k in combinations_with_replacement(range(4), gain_order)]
    )
    layers = np.stack([scan.data, *np.gradient(scan.data)])
    first = np.linalg.inv(scan.affine) @ start @ np.linalg.inv(to_local)
    current, score = first.copy(), 0.0
    trust = np.ones_like(values)
    hold = np.tile([1.0, 1.0, 1.0, 0.0], 3)
    for _ in range(iterations):
        where = current[:3].astype(np.float32) @ local
        seen = within(scan.data.shape, where)
        if seen.sum() < 100:
            return start, 0.0
        sampled = sample(layers, where)
        weight = trust * seen
        intensity = np.vstack([gains * sampled[0], local[3:]])
        fit = _solve(intensity, weight, values)
        residual = values - fit @ intensity
        score = correlation(values[seen], (values - residual)[seen]) * float(
            seen.mean() ** overlap_power
        )
        if (fit[:-1] @ gains).mean() <= 0:  # an inverted contrast is no match
            return start, 0.0
        trust = 1 / (1 + (residual / (3.5 * np.median(np.abs(residual[seen])) + 1e-9)) ** 2)
        motion = ((fit[:-1] @ gains * sampled[1:])[:, None] * local).reshape(12, -1)
        design = np.vstack([motion, intensity])
        weighted = design * (trust * seen)
        normal, slope = (weighted @ design.T).astype(float), (weighted @ residual).astype(float)
        spring = stiffness * np.trace(normal[:12, :12]) / 12 * hold
        normal[:12, :12] += np.diag(spring)
        slope[:12] -= spring * (current - first)[:3].ravel()
        update = np.linalg.lstsq(normal, slope, rcond=1e-10)[0][:12].reshape(3, 4)
        current[:3] += 1.5 * update  # unlike images make Gauss-Newton steps too short
        if np.abs(update).max() < 0.005:
            break
    return scan.affine @ current @ to_local, score


def _solve(design: Volume, weight: Volume, values: Volume) -> Volume:
    weighted = design * weight
    normal, slope = (weighted @ design.T).astype(float), (weighted @ values).astype(float)
    return np.linalg.lstsq(normal, slope, rcond=1e-10)[0].astype(np.float32)
