"""The groups' yearly rates of change, compared by a mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippoflow.io.longitudinal.comparable import Acquisition, comparable_sets
from hippoflow.io.measures import as_longitudinal, derive, modelled
from hippoflow.io.notes import some
from hippoflow.nodes.statistics.comparisons import FEWEST_IN_GROUP
from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.rates import fit_rates
from hippoflow.pipelines.group.adjusted import contrast
from hippoflow.pipelines.group.analysis import correct_for_multiplicity
from hippoflow.pipelines.group.columns import Row, values_of
from hippoflow.pipelines.group.covariates import Covariate, complete
from hippoflow.pipelines.group.designs import plan_models
from hippoflow.pipelines.group.groups import Group
from hippoflow.pipelines.group.table import (
    SHORTEST_YEARS,
    best_of_each_session,
    usable_by_participant,
)
from hippoflow.pipelines.group.visit_covariates import allow_for_changes, find_changing


@dataclass(frozen=True)
class _Series:
    """One participant's visits, with volumes that are all of one kind."""

    visits: Sequence[Row]
    years: Values
    volumes: dict[str, Values]
    is_longitudinal: bool


def compare_rates(
    groups: Sequence[Group], covariates: Sequence[Covariate]
) -> tuple[list[dict[str, Any]], list[str]]:
    """One entry for each pair of groups with enough repeat visits, and warnings."""
    scans = [row for group in groups for row in group.scans]
    measures = modelled(scans, "rates")
    series, warnings = _all_series(scans, measures)
    changing, doubts = find_changing(covariates, {name: s.visits for name, s in series.items()})
    warnings += doubts
    if changing:
        series, _ = _all_series(scans, measures, needed=changing)
    steady = [one for one in covariates if one not in changing]
    followed = {
        g.name: [row for row in g.members if row["participant_id"] in series] for g in groups
    }
    if few := [repr(g.name) for g in groups if len(followed[g.name]) < FEWEST_IN_GROUP and series]:
        warnings.append(
            f"Under {FEWEST_IN_GROUP} participants have visits at known times in {some(few)}, so "
            "rates of change are not compared for them."
        )
    comparisons: dict[tuple[str, str], dict[str, Any]] = {}
    for measure in (name.removesuffix("_mm3") for name in measures):
        members = {
            name: [row for row in rows if measure in series[row["participant_id"]].volumes]
            for name, rows in followed.items()
        }
        enough = {name: rows for name, rows in members.items() if len(rows) >= FEWEST_IN_GROUP}
        models, doubts = plan_models(enough, steady)
        warnings += doubts
        for planned in models:
            own = [series[row["participant_id"]] for row in planned.rows]
            years, visits = [s.years for s in own], [s.visits for s in own]
            model, shifts, doubts = allow_for_changes(planned, changing, visits, years)
            warnings += doubts
            fit = fit_rates(model.design, years, [s.volumes[measure] for s in own], shifts)
            if fit is None:
                warnings.append(f"The {measure} volumes leave no spread to compare their rates by.")
                continue
            for pair in model.pairs():
                if entry := model.entry_in(comparisons, pair):
                    entry.setdefault("visits", sum(len(one.years) for one in own))
                    entry.setdefault(
                        "longitudinal_participants", sum(s.is_longitudinal for s in own)
                    )
                    entry.setdefault("participants", len(own))
                    entry["differences"][measure] = contrast(model, fit, pair)
    correct_for_multiplicity(comparisons.values())
    return list(comparisons.values()), warnings


def _all_series(
    rows: Sequence[Row], measures: Sequence[str], *, needed: Sequence[Covariate] = ()
) -> tuple[dict[str, _Series], list[str]]:
    series, untimed = {}, []
    for subject, usable in usable_by_participant(rows).items():
        followed = {row.get("contrast") for row in usable if row["representative"] == "yes"}
        alike = [row for row in usable if not followed or row.get("contrast") in followed]
        visits = list(best_of_each_session(alike).values())
        timed = [v for v in visits if v["representative"] == "yes" or "years_from_baseline" in v]
        untimed += [visit["scan"] for visit in visits if visit not in timed]
        timed = sorted(complete(timed, needed), key=lambda v: v.get("years_from_baseline", 0.0))
        together: dict[tuple[str, ...], list[Row]] = {}
        for visit in (visit for visit in timed if visit.get("measured_with")):
            together.setdefault(visit["measured_with"], []).append(visit)
        long = max(together.values(), key=len, default=[])
        found = _series(long, measures, is_longitudinal=True)
        if found := found or _series(timed, measures, is_longitudinal=False):
            series[subject] = found
    warning = (
        f"The time of these visits is unknown, so no comparison of rates has them: {some(untimed)}. "
        "Give each session an acq_time in sub-X_sessions.tsv."
    )
    return series, [warning] if untimed else []


def _series(
    visits: Sequence[Row], measures: Sequence[str], *, is_longitudinal: bool
) -> _Series | None:
    made = [visit.get("acquisition", Acquisition(visit["scan"])) for visit in visits]
    alike = comparable_sets(made, together=is_longitudinal)
    visits = [visits[index] for index in max(alike, key=len, default=[])]
    years = np.array([visit.get("years_from_baseline", 0.0) for visit in visits])
    if len(years) < 2 or np.ptp(years) < SHORTEST_YEARS:
        return None
    rows = [row | as_longitudinal(row) if is_longitudinal else row for row in visits]
    rows = [row | derive(row) for row in rows]
    volumes = {name.removesuffix("_mm3"): values_of(rows, name) for name in measures}
    known = {name: values for name, values in volumes.items() if np.all(values > 0)}
    return _Series(visits, years, known, is_longitudinal)
