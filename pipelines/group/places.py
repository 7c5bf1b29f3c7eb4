"""Groups compared at every place of a profile or a surface, by the models of the volumes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hippoflow.io.outputs.group_shape import Comparison
from hippoflow.nodes.core.types import Side
from hippoflow.nodes.statistics.derived import Values
from hippoflow.nodes.statistics.places import PlaceFit, Signs, draw_signs, family_wise
from hippoflow.pipelines.group.covariates import Covariate
from hippoflow.pipelines.group.designs import Model, plan_models
from hippoflow.pipelines.group.groups import Group

Family = Mapping[tuple[str, Side], Mapping[str, Values]]
"""By measure and side, then by scan: the value at each place, or NaN where it is not known."""


def compare_places(
    groups: Sequence[Group],
    covariates: Sequence[Covariate],
    family: Family,
    signs: Signs | None = None,
) -> tuple[list[Comparison], list[str]]:
    """Return a comparison for each measure, side and pair of groups, and warnings beyond the volumes'.

    `p_fwe` is corrected over all of them. As with volumes, each value is modelled in those who have
    it. `signs` has a column for each of the groups' members, in the order of their names.
    """
    if not family:
        return [], []
    scans = sorted(row["scan"] for group in groups for row in group.members)
    number = {scan: index for index, scan in enumerate(scans)}
    signs = draw_signs(len(scans)) if signs is None else signs
    comparisons: dict[tuple[str, Side, tuple[str, str]], Comparison] = {}
    by_chance, warnings = [], []
    said = plan_models({group.name: group.members for group in groups}, covariates)[1]
    for (measure, side), by_scan in family.items():
        unknown = np.full(len(next(iter(by_scan.values()))), np.nan)
        values = np.array([by_scan.get(scan, unknown) for scan in scans], float)
        for known, places in _places_by_who_has_them(values):
            members = {g.name: [r for r in g.members if known[number[r["scan"]]]] for g in groups}
            models, doubts = plan_models(members, covariates)
            warnings += [
                f"For {measure} at each place: {doubt}" for doubt in doubts if doubt not in said
            ]
            for model in models:
                people = [number[row["scan"]] for row in model.rows]
                fit = PlaceFit.of(model.design, values[np.ix_(people, places)])
                for pair in model.pairs():
                    new = Comparison.untested(measure, side, pair, len(unknown))
                    _enter(comparisons.setdefault((measure, side, pair), new), places, model, fit)
                    weights = model.weights(pair[1]) - model.weights(pair[0])
                    by_chance.append(fit.least_p_by_chance(weights, signs[:, people]))
    for one in comparisons.values():
        one.p_fwe[:] = family_wise(one.p, by_chance)
    return list(comparisons.values()), list(dict.fromkeys(warnings))


def _places_by_who_has_them(values: Values) -> Iterator[tuple[NDArray[np.bool_], list[int]]]:
    """Yield each set of people, with the places at which just they have a value."""
    places: dict[bytes, list[int]] = {}
    for place, known in enumerate(np.isfinite(values).T):
        places.setdefault(known.tobytes(), []).append(place)
    for people, own in places.items():
        yield np.frombuffer(people, bool), own


def _enter(comparison: Comparison, places: list[int], model: Model, fit: PlaceFit) -> None:
    """Fill in what a model says of some of a comparison's places."""
    for index, group in enumerate(comparison.groups):
        mean = fit.estimate(model.weights(group))
        comparison.counts[index, places] = model.membership(group).sum()
        comparison.means[index, places] = mean.value
        comparison.margins[index, places] = mean.margin
    first, second = map(model.weights, comparison.groups)
    comparison.p[places] = fit.estimate(second - first).p
    comparison.covariates.update(dict.fromkeys(one.name for one in model.covariates))
