"""What `--reference-group` asks for: the baseline of contrasts, and every scan's centile."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippoflow.errors import UsageError
from hippoflow.io.bids.codes import category
from hippoflow.io.notes import Notes
from hippoflow.nodes.core.types import SIDES
from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.models import Design
from hippoflow.nodes.statistics.norms import Norm, centiles
from hippoflow.pipelines.group.columns import Row, put_values, values_of
from hippoflow.pipelines.group.covariates import ICV, Covariate, complete
from hippoflow.pipelines.group.groups import Group

ENOUGH_CONTROLS = 20
CURVE_CONTROLS, CURVE_P = 40, 0.01
"""Volume falls faster in old age. The square of age enters if so many controls show it so surely."""
CENTILES = (5, 25, 50, 75, 95)
_CURVE_POINTS = 25
_COLUMNS = ("left_z", "right_z", "left_centile", "right_centile", "reference_notes")


@dataclass(frozen=True)
class Curves:
    """One side's centiles along one covariate, with the others at the controls' means."""

    along: list[float]
    volumes: dict[int, list[float]]
    """By centile."""
    points: dict[str, tuple[float, float]]
    """By scan: its covariate, and its volume as if the others were at those means."""


@dataclass(frozen=True)
class Reference:
    summary: dict[str, Any]
    """For group_statistics.json."""
    curves: dict[str, Curves]
    warnings: list[str]


def reference_first(groups: Sequence[Group], column: str, name: str | None) -> list[Group]:
    """Put the named group first, which makes it the baseline of each contrast that it is in."""
    if name is None:
        return list(groups)
    for group in groups:
        if category(column, group.name) == category(column, name):
            return [group, *(other for other in groups if other is not group)]
    raise UsageError(
        f"No participant with results has {name!r} in the column {column!r}. Give --reference-group "
        f"one of: {', '.join(group.name for group in groups) or '(there is none)'}."
    )


def score_against(group: Group, rows: Sequence[Row], covariates: Sequence[Covariate]) -> Reference:
    """Add the z-scores, centiles and their notes to `rows`."""
    for row in rows:
        row.update(dict.fromkeys(_COLUMNS))
    usable = [row for row in rows if row["included"] == "yes"]
    scored, controls = complete(usable, covariates), complete(group.members, covariates)
    age = next((one for one in covariates if one.is_age), None)
    axis = age or next((one for one in covariates if one.name == ICV), None)
    summary: dict[str, Any] = {
        "group": group.name,
        "controls": len(controls),
        "covariates": {one.name: "category" if one.is_category else "number" for one in covariates},
        "curves_by": axis and axis.name,
        "age_range": None,
        "curved_in_age": [],
    }
    curves: dict[str, Curves] = {}
    notes, is_fitted = Notes(), False
    for side in SIDES:
        measured = [row for row in scored if row.get(f"{side}_mm3") is not None]
        found = _score_side(side, measured, {row["scan"] for row in controls}, covariates, axis)
        if found:
            is_fitted, (own_curves, is_curved) = True, found
            curves |= {side: own_curves} if own_curves else {}
            summary["curved_in_age"] += [side] if is_curved else []
    if not is_fitted:
        for row in usable:
            _note(row, "the reference group cannot support the model")
        warning = (
            f"The reference group {group.name!r} has {len(controls)} usable participants, too few "
            f"or too alike for the model, so there are no z-scores. It should have {ENOUGH_CONTROLS} "
            "or more."
        )
        return Reference(summary, {}, [warning])

    if len(controls) < ENOUGH_CONTROLS:
        notes.add(
            f"The reference group {group.name!r} has only {{}} usable participants. With under "
            f"{ENOUGH_CONTROLS}, z-scores and centiles are rough.",
            str(len(controls)),
        )
        for row in scored:
            _note(row, f"only {len(controls)} controls")
    ages = [row["scan_age_years"] for row in controls if row["scan_age_years"] is not None]
    if ages:
        summary["age_range"] = (min(ages), max(ages))
        _note_ages(scored, summary["age_range"], notes)
        if age is None:
            notes.add("The z-scores do not allow for age. Add it: --covariates {}.", "age")
    _note_gaps(usable, covariates, notes)
    return Reference(summary, curves, notes.sentences())


def _score_side(
    side: str,
    rows: Sequence[Row],
    control_scans: set[str],
    covariates: Sequence[Covariate],
    axis: Covariate | None,
) -> tuple[Curves | None, bool] | None:
    """The side's curves, and whether they bend. None if there is no fit."""
    is_control = np.array([row["scan"] in control_scans for row in rows], dtype=bool)
    if not is_control.any():
        return None
    volumes = values_of(rows, f"{side}_mm3")
    others = [one.encode(rows)[0] for one in covariates if one is not axis]
    rest = np.column_stack([np.ones(len(rows)), *others])
    along = np.array([axis.values[row["scan"]] if axis else 0.0 for row in rows])
    centre = along[is_control].mean()

    def design(rest: Design, along: Values, degree: int) -> Design:
        return np.column_stack([rest, *((along - centre) ** n for n in range(1, degree + 1))])

    def fit(degree: int) -> Norm | None:
        return Norm.of(design(rest, along, degree)[is_control], volumes[is_control])

    bent = fit(2) if axis and axis.is_age and is_control.sum() >= CURVE_CONTROLS else None
    degree = 2 if bent and bent.p_of_last_term() < CURVE_P else 1
    if (norm := fit(degree)) is None:
        return None
    people = [row["participant_id"] for row in rows]
    places = {people[index]: place for place, index in enumerate(np.flatnonzero(is_control))}
    own = np.array([places.get(person, -1) for person in people])
    z = norm.z_scores(design(rest, along, degree), volumes, own)
    put_values(rows, f"{side}_z", z)
    put_values(rows, f"{side}_centile", centiles(z))
    if not np.ptp(along[is_control]):
        return None, False

    typical = rest[is_control].mean(axis=0)
    grid = np.linspace(along[is_control].min(), along[is_control].max(), _CURVE_POINTS)
    on_grid = design(np.tile(typical, (len(grid), 1)), grid, degree)
    levelled = volumes - norm.expected(design(rest - typical, np.full(len(rows), centre), degree))
    return Curves(
        grid.tolist(),
        {centile: norm.volume_at(on_grid, centile).tolist() for centile in CENTILES},
        {rows[n]["scan"]: (along[n], levelled[n]) for n in np.flatnonzero(np.isfinite(z))},
    ), degree == 2


def _note_ages(rows: Sequence[Row], limits: tuple[float, float], notes: Notes) -> None:
    span = f"{limits[0]:.3g} to {limits[1]:.3g} years"
    for row in rows:
        if (
            row["scan_age_years"] is not None
            and not limits[0] <= row["scan_age_years"] <= limits[1]
        ):
            _note(row, f"outside the controls' ages, {span}")
            notes.add(
                f"These scans lie outside the reference group's ages ({span}), so their z-scores "
                "are extrapolated: {}.",
                row["scan"],
            )


def _note_gaps(rows: Sequence[Row], covariates: Sequence[Covariate], notes: Notes) -> None:
    for row in rows:
        if lacking := [one.name for one in covariates if row["scan"] not in one.values]:
            _note(row, f"no {' or '.join(lacking)}")
        elif all(row[f"{side}_z"] is None for side in SIDES):
            _note(row, "no other control has such covariates")
            notes.add(
                "These scans have no z-score, since no other control shares a covariate's value, "
                "such as their site: {}.",
                row["scan"],
            )


def _note(row: Row, text: str) -> None:
    row["reference_notes"] = "; ".join(filter(None, (row["reference_notes"], text)))
