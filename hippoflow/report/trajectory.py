"""What a participant's page shows of their visits together."""

from collections.abc import Iterable, Sequence
from typing import Any

from hippoflow.errors import HippoflowError
from hippoflow.io.longitudinal.derivatives import corrections_warning
from hippoflow.io.longitudinal.visits import session_numbers
from hippoflow.io.measures import LONG_WHOLE, WHOLE
from hippoflow.io.outputs.names import LongNames, ScanNames
from hippoflow.io.outputs.reading import newly_corrected, read_record
from hippoflow.io.outputs.records import MeasuredVisit
from hippoflow.io.tables import read_json
from hippoflow.nodes.core.types import SIDES
from hippoflow.report.plots import Axis, scatter


def trajectory(scans: Iterable[ScanNames]) -> dict[str, Any] | None:
    """Return what `visits.html` shows, if any of a page's scans has longitudinal results."""
    scans = list(scans)
    records = list(map(read_record, scans))
    long = next(filter(None, (record.longitudinal for record in records)), None)
    if long is None:
        return None
    visits = list(filter(None, map(_visit, long.visits)))
    first = visits[0]
    sides = [side for side in SIDES if first["volumes"][side]]
    dated = all(visit["years"] is not None for visit in visits)
    start = first["years"]
    sessions = session_numbers([visit["names"] for visit in visits])
    for visit, session in zip(visits, sessions, strict=True):
        visit["session"] = session
        visit["years"] = visit["years"] - start if dated else None
        visit["change"] = {
            side: 100 * (visit["volumes"][side] / first["volumes"][side] - 1) for side in sides
        }
    # The runs of a session are not change over time, so its first scan stands for it.
    plotted = [visits[sessions.index(session)] for session in dict.fromkeys(sessions)]
    corrected = newly_corrected(records)
    measured = {visit["name"] for visit in visits}
    later = {
        names.prefix: "it was segmented without the others"
        for names in scans
        if names.prefix not in measured
    }
    return {
        "visits": visits,
        "sides": sides,
        "dated": dated,
        "plot": _plot(plotted, sides, dated) if len(plotted) > 1 and sides else None,
        "notes": long.notes,
        "outdated": corrections_warning(corrected) if corrected else None,
        "left_out": {**later, **long.left_out},
        "methods": long.methods,
    }


def _visit(visit: MeasuredVisit) -> dict[str, Any] | None:
    names, record = visit.names, read_record(visit.names)
    if record.longitudinal is None:
        return None
    try:
        tiles = read_json(LongNames(names).figures)["Sides"]
    except (HippoflowError, KeyError, TypeError):
        tiles = {}
    return {
        "names": names,
        "name": names.prefix,
        "label": names.prefix.removeprefix(f"{names.subject}_"),
        "years": visit.years,
        "volumes": {
            side: record.longitudinal.volumes.get(LONG_WHOLE.column(side)) for side in SIDES
        },
        "alone": {side: record.volumes.get(WHOLE.column(side)) for side in SIDES},
        "corrected": visit.correction is not None,
        "tiles": tiles,
    }


def _plot(visits: Sequence[dict[str, Any]], sides: Sequence[str], dated: bool) -> dict[str, Any]:
    if dated and visits[-1]["years"] > 0:
        times = [visit["years"] for visit in visits]
        across = Axis.spanning("Years since the first visit", times)
    else:
        times = list(range(len(visits)))
        across = Axis.of_categories("Visit", [str(time + 1) for time in times])
    points = [
        (time, visit["change"][side], side)
        for side in sides
        for time, visit in zip(times, visits, strict=True)
    ]
    # At least 1% each way, or the noise of a rescan would fill the plot.
    up = Axis.spanning("Change since the first visit, %", [-0.99, 0.99, *(y for _, y, _ in points)])
    return scatter(points, across, up)
