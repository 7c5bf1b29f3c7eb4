"""The pictures by which a reader checks how a sampled image lies on the scan."""

from typing import Any

import numpy as np

from hippoflow.nodes.core.types import ScanResult, Volume, inside_level, voxel_size
from hippoflow.nodes.measure.labelling import map_to_scan_grid
from hippoflow.nodes.sample.types import Sampled
from hippoflow.report.drawing import Cut
from hippoflow.report.side_views import SideView


def sample_figures(result: ScanResult, sampled: Sampled) -> dict[str, Any] | None:
    """Return the scan's outlines on the image: in the whole head, and close up if it is aligned."""
    head, brain = sampled.head, result.brain_mask
    if head is None or brain is None:
        return None
    known = head.data[brain & np.isfinite(head.data)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0, 1)
    low, high = min(low, 0), high + 0.1 * abs(high)

    def grey(values: Volume) -> Volume:
        return (values - low) / ((high - low) or 1)

    outlines = {
        f"outline {side}": map_to_scan_grid(
            one.parts.sum(axis=0), one.box, brain.shape, head.affine
        )
        for side, one in result.sides.items()
    }
    inside = [own > 0.5 if own.max() > 0.5 else brain for own in outlines.values()]
    centres = np.array([np.argwhere(one).mean(axis=0) for one in inside])
    planes = [(1, centres[:, 1].mean()), (2, centres[:, 2].mean()), *((0, c[0]) for c in centres)]
    shown, spacing = grey(head.data), voxel_size(head.affine)
    whole = [
        Cut(axis, round(at), spacing).tile(shown, {"brain": brain, **outlines}, 1.25)
        for axis, at in planes
    ]
    sides = {}
    for side, found in result.sides.items() if sampled.sides else ():
        view = SideView.of(found, inside_level(result.calibrated))
        values = grey(sampled.sides[side].values[:: 1 if side == "left" else -1])
        cuts = view.cuts(1, 2) + view.cuts(0, 1)
        sides[side] = {
            "slices": [cut.tile(values, {f"outline {side}": view.whole}, 4) for cut in cuts]
        }
    return {"Head": whole, "Sides": sides}
