"""The comparisons that `--covariates` asks for: a linear model of each volume."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from hippoflow.io.measures import modelled
from hippoflow.nodes.statistics.comparisons import FEWEST_IN_GROUP
from hippoflow.nodes.statistics.models import Fit, fit_linear
from hippoflow.pipelines.group.analysis import correct_for_multiplicity
from hippoflow.pipelines.group.columns import values_of
from hippoflow.pipelines.group.covariates import Covariate
from hippoflow.pipelines.group.designs import Members, Model, plan_models
from hippoflow.pipelines.group.groups import Group


def compare_adjusted(
    groups: Sequence[Group], covariates: Sequence[Covariate]
) -> tuple[list[dict[str, Any]], list[str]]:
    """One entry for each pair of groups, and warnings."""
    everyone = [row for group in groups for row in group.members]
    comparisons: dict[tuple[str, str], dict[str, Any]] = {}
    warnings = []
    for measure in modelled(everyone, "adjusted"):
        models, doubts = plan_models(_measured(groups, measure), covariates)
        warnings += doubts
        for model in models:
            fit = fit_linear(model.design, values_of(model.rows, measure))
            if fit is None:
                warnings.append(f"The adjusted model leaves no spread in {measure} to test it by.")
                continue
            for pair, difference in _differences(model, fit, relative=measure.endswith("_mm3")):
                if entry := model.entry_in(comparisons, pair):
                    entry["differences"][measure] = difference
    correct_for_multiplicity(comparisons.values())
    return list(comparisons.values()), warnings


def _measured(groups: Sequence[Group], measure: str) -> Members:
    members = {g.name: [row for row in g.members if row.get(measure) is not None] for g in groups}
    return {name: rows for name, rows in members.items() if len(rows) >= FEWEST_IN_GROUP}


def _differences(
    model: Model, fit: Fit, *, relative: bool
) -> Iterator[tuple[tuple[str, str], dict[str, Any]]]:
    for pair in model.pairs():
        found = contrast(model, fit, pair)
        slopes = fit.coefficients[len(model.groups) :].tolist()
        yield (
            pair,
            found
            | {
                "percent": 100 * found["difference"] / found["means"][0] if relative else None,
                "slopes": dict(zip(model.terms, slopes, strict=True)),
            },
        )


def contrast(model: Model, fit: Fit, pair: tuple[str, str]) -> dict[str, Any]:
    """The second group against the first, at the means of the covariates."""
    first, second = map(model.weights, pair)
    found = asdict(fit.estimate(second - first))
    difference = found.pop("value")
    return {
        "counts": [int(model.membership(name).sum()) for name in pair],
        "means": [float(weights @ fit.coefficients) for weights in (first, second)],
        "difference": difference,
        **found,
        "cohens_d": difference / fit.deviation,
    }
