"""Every statistic that the options of the group level ask for."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from hippoflow.io.bids.participants import Participants
from hippoflow.pipelines.group.adjusted import compare_adjusted
from hippoflow.pipelines.group.analysis import analyse_groups
from hippoflow.pipelines.group.columns import Row
from hippoflow.pipelines.group.covariates import Covariate, read_covariates
from hippoflow.pipelines.group.groups import Group, split_into_groups
from hippoflow.pipelines.group.rates import compare_rates
from hippoflow.pipelines.group.reference import reference_first, score_against


@dataclass(frozen=True)
class Findings:
    statistics: dict[str, Any]
    """The content of group_statistics.json."""
    curves: dict[str, dict[str, Any]]
    """For the page: each side's `Curves`."""
    warnings: list[str]
    groups: Sequence[Group]
    covariates: Sequence[Covariate]
    """The groups that were compared, and what the models of their volumes are adjusted for."""


def analyse_study(
    rows: Sequence[Row],
    participants: Participants,
    column: str,
    *,
    covariates: Sequence[str] = (),
    reference_group: str | None = None,
) -> Findings:
    """With a reference group, contrasts start from it, and `rows` gain z-scores and centiles."""
    groups, _ = split_into_groups(rows, participants, column)
    groups = reference_first(groups, column, reference_group)
    controls = None if reference_group is None else groups[0]
    terms, gaps = read_covariates(rows, participants, covariates, column)
    statistics, doubts = analyse_groups(rows, participants, column, reference_group=reference_group)
    warnings = participants.age_warnings() + doubts + (gaps if covariates or controls else [])

    compared = [group for group in groups if group.can_be_compared]
    adjusted_for = terms if covariates else []
    if len(compared) > 1:
        if covariates:
            statistics["adjusted"], doubts = compare_adjusted(compared, terms)
            warnings += doubts
        rates, doubts = compare_rates(compared, adjusted_for)
        statistics |= {"rates": rates} if rates else {}
        warnings += doubts
    curves = {}
    if controls:
        reference = score_against(controls, rows, terms)
        statistics["reference"] = reference.summary
        curves = {side: asdict(one) for side, one in reference.curves.items()}
        warnings += reference.warnings
    return Findings(statistics, curves, list(dict.fromkeys(warnings)), compared, adjusted_for)
