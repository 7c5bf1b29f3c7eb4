"""Covariates that change between one participant's visits, such as the scanner, in the rates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hippoflow.io.ages import is_age_column
from hippoflow.io.notes import some
from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.models import Design
from hippoflow.nodes.statistics.rates import variance_inflation
from hippoflow.pipelines.group.columns import Row
from hippoflow.pipelines.group.covariates import ICV, Covariate
from hippoflow.pipelines.group.designs import Model

PARTLY_CONFOUNDED, WHOLLY_CONFOUNDED = 2, 10
"""How many times a rate's variance grows when a covariate's changes are allowed for."""

Visits = Sequence[Sequence[Row]]
"""For each participant, the scan of each visit."""


def find_changing(
    covariates: Sequence[Covariate], visits: Mapping[str, Sequence[Row]]
) -> tuple[list[Covariate], list[str]]:
    """Return the covariates that differ between one participant's visits, and warnings.

    Age is time itself, and intracranial volume changes only by error, so neither is among them.
    """
    changing, warnings = [], []
    for one in covariates:
        if one.is_age or is_age_column(one.name) or one.name == ICV:
            continue
        changed = [
            subject
            for subject, own in visits.items()
            if len({one.values[row["scan"]] for row in own if row["scan"] in one.values}) > 1
        ]
        if not changed:
            continue
        changing.append(one)
        warnings.append(
            f"The covariate {one.name!r} changes between the visits of {some(changed)}. "
            "Rates that are adjusted for it take its value at each visit."
        )
        scans = [row["scan"] for own in visits.values() for row in own]
        if lacking := [scan for scan in scans if scan not in one.values]:
            warnings.append(
                f"These visits have no {one.name!r}, so no comparison of rates has them: "
                f"{some(lacking)}."
            )
    return changing, warnings


def allow_for_changes(
    model: Model, changing: Sequence[Covariate], visits: Visits, years: Sequence[Values]
) -> tuple[Model, Design, list[str]]:
    """Add the covariates whose changes can be told from time and group to a model of rates.

    Return the model, their columns with a row for each visit, and warnings.
    """
    count, shifts = len(model.groups), np.empty((sum(map(len, years)), 0))
    means = np.array([model.weights(group) for group in model.groups])
    groups = " and ".join(map(repr, model.groups))
    warnings = []
    for one in changing:
        own = _changes(one, visits)
        wider = np.column_stack([shifts, np.vstack(own)])
        inflation = max(
            variance_inflation(model.design[:, :count], years, wider, np.eye(count)),
            variance_inflation(model.design, years, wider, means[1:] - means[0]),
        )
        if inflation > WHOLLY_CONFOUNDED or _is_same_for_all(own):
            warnings.append(
                f"The changes of {one.name!r} cannot be told from time or from the groups {groups}, "
                "as when everyone changes at the same visit. Their rates are not adjusted for it, "
                f"and any rate or difference may be due to {one.name!r}."
            )
            continue
        model, shifts = replace(model, by_visit=[*model.by_visit, one]), wider
        if (
            max(inflation, variance_inflation(model.design, years, wider, means))
            > PARTLY_CONFOUNDED
        ):
            warnings.append(
                f"The changes of {one.name!r} are partly confounded with time in the groups "
                f"{groups}. Their adjusted rates are less precise for it, and lean on the model's form."
            )
    return model, shifts, warnings


def _changes(covariate: Covariate, visits: Visits) -> list[Design]:
    """Return each participant's columns less those of their first visit.

    So a scanner's offset is learnt from those who change, and not from who was scanned where.
    """
    columns = covariate.encode([row for own in visits for row in own])[0]
    ends = np.cumsum([len(own) for own in visits])
    return [own - own[0] for own in np.split(columns, ends[:-1])]


def _is_same_for_all(changes: Sequence[Design]) -> bool:
    """Tell whether everyone makes the same change at the same visit."""
    longest = max(changes, key=len)
    return all(own.any() and np.allclose(own, longest[: len(own)]) for own in changes)
