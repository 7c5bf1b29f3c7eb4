"""The plot of a scan's profile, left against right."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from hippoflow.errors import HippoflowError
from hippoflow.io.outputs.profiles import find_shapes
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.io.tables import read_table
from hippoflow.report.plots import Axis, polyline, scatter


def profile_plot(record: ScanRecord) -> dict[str, Any] | None:
    """Lay out the stored profile. There is none to show unless it is of the outline that counts.

    A calibration that holds for the scan adds the band of its controls.
    """
    site = record.context.calibration
    bands = site.bands if site and not site.method.unlike(record.automatic.method) else {}
    shapes = find_shapes(record.names)
    if shapes is None or not shapes.describe(record.correction):
        return None
    with suppress(HippoflowError, KeyError, ValueError):
        points, lengths = [], dict[str, float]()
        for row in read_table(record.names.profile):
            points.append((int(row["position"]), float(row["area_mm2"]), row["side"]))
            lengths[row["side"]] = lengths.get(row["side"], 0) + float(row["length_mm"])
        last = max(place for place, _, _ in points)
        ticks = {float(place): str(place) for place in (1, *range(10, last + 1, 10))}
        up = Axis.spanning(
            "Area across the axis, mm²",
            [0, *(area for _, area, _ in points), *(max(high) for _, high in bands.values())],
        )
        up = replace(up, low=0, ticks={at: text for at, text in up.ticks.items() if at >= 0})
        across = Axis("Place, from head to tail", 1, last, ticks)
        places = [*range(1, last + 1), *range(last, 0, -1)]
        outlines = {
            side: polyline(places, [*low, *high[::-1]], across, up)
            for side, (low, high) in bands.items()
        }
        return scatter(points, across, up) | {"lengths": lengths, "bands": outlines}
    return None
