"""What the group's page shows of profiles and surfaces."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoflow.io.outputs.group_shape import AREA, Comparison, GroupShape
from hippoflow.nodes.statistics.derived import Values
from hippoflow.report.colours import SIDE_COLOURS
from hippoflow.report.plots import LEFT, RIGHT, Axis, polyline, scatter

LEVEL = 0.05
_STEPS = 16
_SMALLER, _NEITHER, _LARGER = (33, 112, 220), (228, 228, 228), (222, 55, 40)
_SCALE = np.vstack(
    [np.linspace(_SMALLER, _NEITHER, _STEPS, False), np.linspace(_NEITHER, _LARGER, _STEPS + 1)]
).round()
"""The colours of differences, from the most negative to the most positive."""


def shape_sections(found: GroupShape) -> dict[str, Any]:
    """Lay out the curves and the mean surface for each pair of groups."""
    return {
        "profiles": {
            pair: [_curves(one, own) for one in own if np.isfinite(one.p).any()]
            for pair, own in _by_pair(found.profiles).items()
        },
        "surfaces": {pair: _views(found, own) for pair, own in _by_pair(found.surfaces).items()},
        "lacking": found.lacking,
        "colours": (_SMALLER, _NEITHER, _LARGER),
    }


def _by_pair(comparisons: Sequence[Comparison]) -> dict[tuple[str, str], list[Comparison]]:
    pairs: dict[tuple[str, str], list[Comparison]] = {}
    for one in comparisons:
        pairs.setdefault(one.groups, []).append(one)
    return pairs


def _curves(found: Comparison, others: Sequence[Comparison]) -> dict[str, Any]:
    """Lay out both groups' means with their bands. The two sides of a measure share a scale."""
    edges = np.array([_edges(one) for one in others if one.measure == found.measure])
    title = "area, mm²" if found.measure == AREA else f"{found.measure} over grey matter"
    up = Axis.spanning(f"{found.side.title()}: {title}", edges[np.isfinite(edges)].tolist())
    last = len(found.p)
    ticks = {float(place): str(place) for place in (1, *range(10, last + 1, 10))}
    across = Axis("Position, from head to tail", 0.5, last + 0.5, ticks)
    lines, bands = [], []
    for group, (mean, low, high) in enumerate(zip(found.means, *_edges(found), strict=True)):
        for run in _runs(np.isfinite(mean)):
            places = (run + 1).tolist()
            lines.append((group, polyline(places, mean[run].tolist(), across, up)))
            outline = [*low[run].tolist(), *high[run][::-1].tolist()]
            bands.append((group, polyline(places + places[::-1], outline, across, up)))
    runs = [(int(run[0]) + 1, int(run[-1]) + 1) for run in _runs(found.p_fwe < LEVEL)]
    marks = [
        (across.place(start - 0.5, LEFT, RIGHT), across.place(end + 0.5, LEFT, RIGHT))
        for start, end in runs
    ]
    drawn = {"lines": lines, "bands": bands, "marks": marks, "runs": runs, "found": found}
    return scatter([], across, up) | drawn


def _edges(found: Comparison) -> tuple[Values, Values]:
    margins = np.nan_to_num(found.margins)
    return found.means - margins, found.means + margins


def _runs(chosen: NDArray[np.bool_]) -> list[NDArray[np.int_]]:
    """Return the indices of each unbroken stretch that is chosen."""
    indices = np.flatnonzero(chosen)
    return [run for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if run.size]


def _views(found: GroupShape, sides: Sequence[Comparison]) -> dict[str, Any]:
    """Return two scenes for surfaces.js: the difference, and where it is significant."""
    limit = float(max(np.abs(one.difference).max() for one in sides)) or 1.0
    effect: list[dict[str, str]] = []
    significant: list[dict[str, str]] = []
    for one in sides:
        mesh = found.mean_surfaces[one.side]
        shared = {"vertices": _packed(mesh.vertices, "<f4"), "faces": _packed(mesh.faces, "<u4")}
        shares = (
            one.difference[mesh.faces].mean(axis=1) / limit,
            np.sign(np.where(one.p_fwe < LEVEL, one.difference, 0)[mesh.faces].sum(axis=1)),
        )
        for surfaces, share in zip((effect, significant), shares, strict=True):
            colours = _packed(np.rint(_STEPS * (1 + share)), "u1")
            surfaces.append({"side": one.side, **shared, "parts": colours})
    return {
        "scenes": [
            {"surfaces": surfaces, "sides": SIDE_COLOURS, "parts": _SCALE.tolist()}
            for surfaces in (effect, significant)
        ],
        "limit": limit,
        "sides": [(one, int((one.p_fwe < LEVEL).sum())) for one in sides],
    }


def _packed(values: NDArray[Any], kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()
