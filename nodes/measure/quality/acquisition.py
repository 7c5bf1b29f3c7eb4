"""Ways of scanning that shift the volumes, although the outline may look right."""

from collections.abc import Sequence
from statistics import fmean

from hippoflow.nodes.measure.quality.causes import Cause
from hippoflow.nodes.measure.quality.rules import Measures

_ENHANCED = {"enhancement": 0.004, "plexus_enhancement": 0.003}
_ON_EACH_SIDE = 0.001
"""The least `enhancement`. An agent reaches both sides, where a tumour or an artefact need not."""
_MISLEADING = {"noise": 0.3, "blank": 0.1}
"""Beyond these, specks or a wrong scale of intensity pass for vessels."""
_OF_AN_AGENT = frozenset({"ripple", "shared_ripple", "contrast", "box_match"})

_COARSE = 1.45
"""Times the library's own voxels."""
_BLURRED, _BLURRIER = 0.15, 0.75
"""A `sharpness`, and a share of the library's own."""


def contrast_agent(sides: Sequence[Measures], declared: str | None) -> list[Cause]:
    """Return a warning if the image shows a contrast agent, or its name or sidecar `declared` one."""

    def mean(name: str) -> float:
        return fmean(side.get(name, 0.0) for side in sides)

    bright = all(mean(name) > limit for name, limit in _ENHANCED.items())
    bright &= all(side.get("enhancement", 0.0) > _ON_EACH_SIDE for side in sides)
    seen = bright and all(mean(name) < limit for name, limit in _MISLEADING.items())
    if not (declared or seen):
        return []
    how = (
        f"was given, as {declared}"
        if declared
        else "such as gadolinium seems to have been given, since vessels and choroid plexus are bright"
    )
    text = (
        f"a contrast agent {how}, so the volumes may be too small: use a scan from before the "
        "injection"
    )
    return [Cause("warn", text, _OF_AN_AGENT)]


def resolution_bias(sides: Sequence[Measures], usual: Measures, *, corrected: bool) -> list[Cause]:
    """Return a warning if the scan is coarser or more blurred than is `usual` in its library.

    It is for results that no corrector trained on other scanners has mended.
    """
    voxel = max(side.get("voxel_mm", 0.0) for side in sides)
    sharpness = fmean(side.get("sharpness", 1.0) for side in sides)
    if voxel > _COARSE * max(usual.get("voxel_mm", 1.0), 1.0):
        fault = f"voxels of {voxel:.1f} mm"
    elif sharpness < min(_BLURRED, _BLURRIER * usual.get("sharpness", 1.0)):
        fault = "a blurred scan"
    else:
        return []
    why = (
        "the library's corrector never saw other scanners: build the library again"
        if corrected
        else "no corrector ran: use the default workflow, with a library that has one"
    )
    text = f"on {fault} the volumes are likely 5 to 12% too small, since {why}"
    return [Cause("warn", text, frozenset())]
