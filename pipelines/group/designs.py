"""Who and what can enter a model that compares groups, and why the rest cannot."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippoflow.io.notes import some
from hippoflow.nodes.statistics import models
from hippoflow.nodes.statistics.comparisons import FEWEST_IN_GROUP
from hippoflow.nodes.statistics.derived import Values
from hippoflow.pipelines.group.columns import Row
from hippoflow.pipelines.group.covariates import Covariate, complete

CONFOUNDED_SHARE = 0.25
"""A covariate that explains this much of who is in which group is named."""

Members = Mapping[str, Sequence[Row]]
"""One row for each participant, by group."""


@dataclass(frozen=True)
class Model:
    """A column for each group, then the centred covariates.

    So a group's coefficient is its mean at the covariates' means.
    """

    groups: list[str]
    rows: list[Row]
    covariates: list[Covariate]
    design: models.Design
    terms: list[str]
    """The names of the covariates' columns."""
    by_visit: Sequence[Covariate] = ()
    """In a model of rates, the covariates that act on each visit's level. They are not in `design`."""

    def pairs(self) -> Iterator[tuple[str, str]]:
        return itertools.combinations(self.groups, 2)

    def weights(self, group: str) -> Values:
        return np.eye(self.design.shape[1])[self.groups.index(group)]

    def membership(self, group: str) -> Values:
        return self.design[:, self.groups.index(group)] == 1

    def entry_in(
        self, comparisons: dict[tuple[str, str], dict[str, Any]], pair: tuple[str, str]
    ) -> dict[str, Any] | None:
        """The pair's comparison, which the first model describes. None if that has other covariates.

        Those who have a measure may be too few to be adjusted as the others are.
        """
        kinds = {
            one.name: "category" if one.is_category else "number"
            for one in (*self.covariates, *self.by_visit)
        }
        new = {"groups": pair, "model_groups": self.groups, "covariates": kinds, "differences": {}}
        if self.by_visit:
            new["covariates_by_visit"] = [one.name for one in self.by_visit]
        entry = comparisons.setdefault(pair, new)
        return entry if entry["covariates"] == kinds else None


def plan_models(members: Members, covariates: Sequence[Covariate]) -> tuple[list[Model], list[str]]:
    """One model of all groups, and warnings.

    A covariate that cannot be told from the groups is dropped. Each pair then has a model of its
    own, so that the pairs which can be adjusted for it still are.
    """
    warnings: list[str] = []
    model = _assemble(members, covariates, warnings)
    if model is None:
        return [], warnings
    if (culprit := _inseparable(model)) is None:
        return [model], warnings + list(_confounded(model))
    if len(members) > 2:
        plans = [
            plan_models({name: members[name] for name in pair}, covariates)
            for pair in itertools.combinations(members, 2)
        ]
        return [one for own, _ in plans for one in own], [one for _, own in plans for one in own]
    found, warnings = plan_models(members, [one for one in covariates if one is not culprit])
    return found, [
        f"The covariate {culprit.name!r} is wholly confounded with the groups {_both(model.groups)}: "
        f"no model can tell their effects apart. The comparison is not adjusted for it, and any "
        f"difference may be due to {culprit.name!r}.",
        *warnings,
    ]


def _assemble(
    members: Members, covariates: Sequence[Covariate], warnings: list[str]
) -> Model | None:
    usable = {name: complete(rows, covariates) for name, rows in members.items()}
    for name in [name for name, rows in usable.items() if len(rows) < FEWEST_IN_GROUP]:
        del usable[name]
        warnings.append(
            f"The group {name!r} has under {FEWEST_IN_GROUP} participants who can enter the "
            "adjusted model, and is not in it."
        )
    if len(usable) < 2:
        return None
    rows = [row for own in usable.values() for row in own]
    varying = [one for one in covariates if len({one.values[row["scan"]] for row in rows}) > 1]
    warnings += [
        f"The covariate {one.name!r} is the same for all in the model, so it adjusts nothing."
        for one in covariates
        if one not in varying
    ]
    groups = np.repeat(np.eye(len(usable)), [len(own) for own in usable.values()], axis=0)
    blocks = [one.encode(rows) for one in varying]
    design = np.column_stack([groups, *(columns for columns, _ in blocks)])
    names = [*usable, *(name for _, own in blocks for name in own)]
    kept = models.independent_columns(design)
    if len(rows) < len(kept) + models.FEWEST_DEGREES:
        warnings.append(
            f"{len(rows)} participants are too few for a model of {len(kept)} terms, so the groups "
            f"{_both(list(usable))} are not compared by it. Give fewer --covariates."
        )
        return None
    if alone := {
        rows[n]["participant_id"]: None for n in np.flatnonzero(models.sole_support(design))
    }:
        warnings.append(
            f"Nobody else shares a covariate's value with {some(alone)}, as at a site with one "
            "participant, so the adjusted model leaves them out."
        )
        rest = {
            k: [r for r in own if r["participant_id"] not in alone] for k, own in usable.items()
        }
        return _assemble(rest, varying, warnings)
    terms = [names[index] for index in kept[len(usable) :]]
    return Model(list(usable), rows, varying, design[:, kept], terms)


def _inseparable(model: Model) -> Covariate | None:
    """The first covariate with which, and those before it, the groups can no longer be told apart."""
    count = len(model.groups)
    known = np.ones((len(model.rows), 1))
    for covariate in model.covariates:
        known = np.column_stack([known, covariate.encode(model.rows)[0]])
        kept = models.independent_columns(np.column_stack([known, model.design[:, 1:count]]))
        if sum(index >= known.shape[1] for index in kept) < count - 1:
            return covariate
    return None


def _confounded(model: Model) -> Iterator[str]:
    for covariate, pair in itertools.product(model.covariates, model.pairs()):
        first, second = map(model.membership, pair)
        columns = covariate.encode(model.rows)[0][first | second]
        share = models.explained_share(columns, second[first | second].astype(float))
        if share >= CONFOUNDED_SHARE:
            yield (
                f"The covariate {covariate.name!r} is partly confounded with the groups "
                f"{_both(pair)}: it explains {share:.0%} of who is in which. The adjusted difference "
                "is less precise for it, and leans on the model's form."
            )


def _both(groups: Sequence[str]) -> str:
    return " and ".join(map(repr, groups))
