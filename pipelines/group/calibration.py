"""Every scan's centiles on the published curves, at the level that the study's controls set."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from hippoflow.errors import HippoflowError
from hippoflow.io.norms.calibration import CALIBRATION_FILE, Band, Calibration
from hippoflow.io.norms.context import Context
from hippoflow.io.norms.standing import Standing, measured_of, standing_of
from hippoflow.io.notes import some
from hippoflow.io.outputs.group_shape import AREA
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.io.outputs.shape_reading import read_profiles
from hippoflow.nodes.core.types import SIDES, Side
from hippoflow.nodes.statistics.centiles import Controls, Measured
from hippoflow.nodes.statistics.derived import FEWEST_REFERENCES
from hippoflow.pipelines.group.columns import Row


def add_centiles(
    rows: Sequence[Row], records: Sequence[ScanRecord], controls: Sequence[Row] | None
) -> tuple[Calibration | None, list[str]]:
    """Score the rows by their `context`, and return the controls' calibration and any warnings.

    A control's own scans are scored by the other controls. Without enough `controls`, each scan
    keeps the level that it was segmented with.
    """
    results = {one.names.prefix: one for one in records if one.result}
    usable, warnings = _usable(controls or (), results)
    fitted, calibration = Controls([one for _, one in usable]), None
    if level := fitted.level("site"):
        own = [results[row["scan"]] for row, _ in usable]
        calibration = Calibration(own[0].automatic.method, level, _bands(own))
    elif controls is not None:
        warnings.append(
            f"{CALIBRATION_FILE} was not written, since it needs {FEWEST_REFERENCES} adult controls "
            f"with an age and an intracranial volume, and there are {len(usable)}."
        )
    places = {row["participant_id"]: place for place, (row, _) in enumerate(usable)}
    for row in (row for row in rows if row["scan"] in results):
        context: Context = row["context"]
        if calibration:
            others = fitted.level("site", without=places.get(row["participant_id"]))
            assert others is not None
            context = replace(context, calibration=replace(calibration, level=others))
        result = results[row["scan"]].automatic
        standing = standing_of(row, context, result.method, result.level)
        if standing.centiles and row["included"] == "no":
            standing = Standing(missing_because=row["excluded_because"])
        row |= standing.columns
    return calibration, warnings


def _usable(
    controls: Sequence[Row], results: Mapping[str, ScanRecord]
) -> tuple[list[tuple[Row, Measured]], list[str]]:
    """Return the controls that the curves apply to, if they were measured as most of them were."""
    found = [(row, measured_of(row, row["context"])) for row in controls]
    adults = [(row, one) for row, one in found if isinstance(one, Measured)]
    methods = {row["scan"]: results[row["scan"]].automatic.method for row, _ in adults}
    usual = [method for method, _ in Counter(methods.values()).most_common(1)]
    usable = [(row, one) for row, one in adults if methods[row["scan"]] in usual]
    kept = {row["scan"] for row, _ in usable}
    if len(usable) < FEWEST_REFERENCES or len(kept) == len(controls):
        return usable, []
    return usable, [
        f"These controls have no part in {CALIBRATION_FILE}, and no_centile_because says why: "
        f"{some(row['scan'] for row in controls if row['scan'] not in kept)}."
    ]


def _bands(controls: Sequence[ScanRecord]) -> dict[Side, Band]:
    """Return the range of areas that is expected to hold nine of ten further controls."""
    profiles = []
    for record in controls:
        with suppress(HippoflowError):
            profiles.append(read_profiles(record.names))
    bands = {}
    for side in SIDES:
        found = [one[AREA, side] for one in profiles if (AREA, side) in one]
        areas = np.array([one for one in found if np.isfinite(one).all()])
        if (count := len(areas)) >= FEWEST_REFERENCES:
            reach = stdtrit(count - 1, 0.95) * areas.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
            low, high = (np.maximum(areas.mean(axis=0) + way * reach, 0) for way in (-1, 1))
            bands[side] = tuple(low.round(1).tolist()), tuple(high.round(1).tolist())
    return bands
