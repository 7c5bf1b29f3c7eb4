"""Tables and plots of accuracy, from rows with `method`, `scan`, `side`, `part` and the metrics.

The metrics are those of `overlap_and_distance`. A row without a Dice is a traced hippocampus that
has no usable result.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hippoflow.io.files import atomic_path
from hippoflow.io.tables import write_table
from hippoflow.nodes.measure.metrics import METRICS, WHOLE, bland_altman, volume_icc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = Mapping[str, Any]

_MEASURES = (*METRICS, "found_mm3", "truth_mm3")
_PLOTTED = {
    "dice": "Dice",
    "hausdorff95_mm": "95% Hausdorff distance (mm)",
    "mean_surface_mm": "Mean surface distance (mm)",
}
_SIDE_STYLE = {"left": ("#d98200", "o"), "right": ("#1478b4", "^")}


def write_accuracy(folder: Path, rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Write scores.tsv, summary.tsv, accuracy.png and volumes.png, and return the summary."""
    summary = summarise(rows)
    first = ("method", "scan", "side", "part", *_MEASURES)
    columns = list(dict.fromkeys([*first, *(name for row in rows for name in row)]))
    write_table(folder / "scores.tsv", map(_rounded, rows), columns)
    write_table(folder / "summary.tsv", map(_rounded, summary))
    for name, figure in (("accuracy.png", plot_scores(rows)), ("volumes.png", plot_volumes(rows))):
        with atomic_path(folder / name) as temporary:
            figure.savefig(temporary, dpi=120)
    return summary


def summarise(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Means and volume agreement for each method, part and side, and for `both` sides pooled."""
    summary = []
    for (method, part), group in _grouped(rows, "method", "part").items():
        sides = {side: own for (side,), own in _grouped(group, "side").items()}
        if len(sides) > 1:
            sides["both"] = group
        for side, own in sides.items():
            summary.append({"method": method, "part": part, "side": side, **_statistics(own)})
    return summary


def plot_scores(rows: Sequence[Row]) -> "Figure":
    """Overlap and distances: a box for each method and part, and a mark for each hippocampus."""
    from matplotlib.figure import Figure

    groups = _grouped(rows, "method", "part")
    figure = Figure(figsize=(11, 1.5 + 0.55 * len(groups)), layout="constrained")
    panels = figure.subplots(1, len(_PLOTTED), sharey=True)
    for panel, (metric, title) in zip(panels, _PLOTTED.items(), strict=True):
        for place, group in enumerate(groups.values()):
            panel.boxplot(
                _known(group, metric),
                positions=[place],
                orientation="horizontal",
                widths=0.7,
                showfliers=False,
                manage_ticks=False,
                medianprops={"color": "black"},
            )
            for offset, (side, (colour, marker)) in zip(
                (-0.15, 0.15), _SIDE_STYLE.items(), strict=True
            ):
                values = _known((row for row in group if row["side"] == side), metric)
                heights = place + offset + np.linspace(-0.1, 0.1, len(values))
                label = side if place == 0 and panel is panels[0] else None
                panel.scatter(values, heights, s=16, c=colour, marker=marker, label=label)
        panel.set_xlabel(title)
        panel.locator_params(axis="x", nbins=5)
        panel.grid(axis="x", alpha=0.3)
    titles = [_title(method, part, group) for (method, part), group in groups.items()]
    panels[0].set_yticks(range(len(groups)), titles, parse_math=False)
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def plot_volumes(rows: Sequence[Row]) -> "Figure":
    """For each method, whole volumes against the truth's, and their Bland-Altman plot."""
    from matplotlib.figure import Figure

    groups = _grouped(filter(_is_scored, rows), "method", "part")
    groups = {key: group for key, group in groups.items() if key[1] == WHOLE} or groups
    figure = Figure(figsize=(9, 3.8 * max(len(groups), 1)), layout="constrained")
    panels = figure.subplots(max(len(groups), 1), 2, squeeze=False)
    for (against, spread), ((method, _), group) in zip(panels, groups.items(), strict=False):
        found, truth = _known(group, "found_mm3"), _known(group, "truth_mm3")
        for side, (colour, marker) in _SIDE_STYLE.items():
            own = np.array([row["side"] == side for row in group])
            style = {"s": 20, "c": colour, "marker": marker}
            against.scatter(truth[own], found[own], label=side, **style)
            spread.scatter((found + truth)[own] / 2, (found - truth)[own], **style)
        against.axline((truth.mean(), truth.mean()), slope=1, color="grey", linewidth=1)
        against.set(xlabel="True volume (mm³)", ylabel="Found volume (mm³)")
        against.set_title(f"{method}: ICC {shown(volume_icc(found, truth), 3)}", parse_math=False)
        against.legend(frameon=False)
        agreement = bland_altman(found, truth)
        for level, line in ((agreement.bias, "-"), (agreement.lower, ":"), (agreement.upper, ":")):
            if math.isfinite(level):
                spread.axhline(level, color="grey", linestyle=line)
        spread.set(xlabel="Mean of found and true (mm³)", ylabel="Found minus true (mm³)")
        spread.set_title(
            f"Bias {shown(agreement.bias, 0)} mm³, limits {shown(agreement.lower, 0)} to "
            f"{shown(agreement.upper, 0)}"
        )
    return figure


def shown(value: float, decimals: int) -> str:
    """Return a number for people to read, or n/a."""
    return f"{value:.{decimals}f}" if math.isfinite(value) else "n/a"


def _grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _is_scored(row: Row) -> bool:
    return row.get("dice") is not None


def _known(rows: Iterable[Row], name: str) -> NDArray:
    values = np.array([row.get(name) for row in rows], dtype=np.float64)
    return values[np.isfinite(values)]


def _mean(values: NDArray) -> float:
    return float(values.mean()) if values.size else math.nan


def _statistics(rows: list[Row]) -> dict[str, Any]:
    scored = list(filter(_is_scored, rows))
    dice, absent = _known(scored, "dice"), len(rows) - len(scored)
    found, truth = _known(scored, "found_mm3"), _known(scored, "truth_mm3")
    agreement = bland_altman(found, truth)
    return {
        "n": len(scored),
        "n_missing": absent,
        "n_empty": int(np.count_nonzero((found == 0) & (truth > 0))),
        **{metric: _mean(_known(scored, metric)) for metric in METRICS},
        "dice_sd": float(dice.std(ddof=1)) if dice.size > 1 else math.nan,
        "dice_min": float(dice.min()) if dice.size else math.nan,
        "dice_missing_as_zero": _mean(np.pad(dice, (0, absent))),
        "volume_icc": volume_icc(found, truth),
        "volume_bias_mm3": agreement.bias,
        "volume_lower_mm3": agreement.lower,
        "volume_upper_mm3": agreement.upper,
    }


def _title(method: str, part: str, group: list[Row]) -> str:
    absent = sum(not _is_scored(row) for row in group)
    return f"{method}, {part}" + (f"\n({absent} of {len(group)} missing)" if absent else "")


def _rounded(row: Row) -> dict[str, Any]:
    return {key: round(cell, 5) if isinstance(cell, float) else cell for key, cell in row.items()}
