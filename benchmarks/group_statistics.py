"""The group level's models on simulated cohorts whose effects are known. It needs no scans."""

import argparse
import gc
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from measuring import print_table
from scipy import optimize, stats

from hippoflow.io.bids.participants import Participants
from hippoflow.nodes.statistics.comparisons import compare_means
from hippoflow.pipelines.group.adjusted import compare_adjusted
from hippoflow.pipelines.group.columns import Row, values_of
from hippoflow.pipelines.group.covariates import Covariate, read_covariates
from hippoflow.pipelines.group.groups import Group, split_into_groups
from hippoflow.pipelines.group.rates import compare_rates
from hippoflow.pipelines.group.reference import score_against

COVARIATES = ("age", "sex", "site")
LOSS_MM3, FASTER_PERCENT = -300.0, -2.0


@dataclass(frozen=True)
class Study:
    """Patients are 8 years older than controls. Age shrinks the hippocampus, ever faster."""

    controls: int = 30
    patients: int = 30
    loss_mm3: float = 0.0
    faster_percent: float = 0.0
    patients_spread: float = 1.0
    """Times the controls', in volume and in rate."""
    most_visits: int = 1
    bend: float = 0.0
    """mm3 for each squared year from 70."""


@dataclass(frozen=True)
class Cohort:
    rows: list[Row]
    groups: list[Group]
    covariates: list[Covariate]
    design: np.ndarray
    """As simulated: constant, patient, intracranial volume, age, sex and two of the three sites."""


def simulate(study: Study, random: np.random.Generator) -> Cohort:
    """Rows of the group table, of the left side only."""
    rows: list[Row] = []
    cells: dict[str, dict[str, str | None]] = {}
    design = []
    for number in range(study.controls + study.patients):
        ill, site, male = number >= study.controls, number % 3, random.random() < 0.5
        age, litres = random.normal(66 + 8 * ill, 8), random.normal(1.4 + 0.15 * male, 0.11)
        spread = study.patients_spread if ill else 1.0
        volume = 3500 - 25 * (age - 70) + study.bend * (age - 70) ** 2 + 1500 * (litres - 1.5)
        volume += 60 * male + (0, 120, -80)[site] + study.loss_mm3 * ill
        volume += random.normal(0, 250 * spread)
        rate = -1 - 0.06 * (age - 70) + study.faster_percent * ill + random.normal(0, 0.8 * spread)
        subject = f"sub-{number}"
        cells[subject] = {"dx": ("control", "patient")[ill], "sex": "FM"[male], "site": str(site)}
        design.append([1, ill, litres, age, male, site == 1, site == 2])
        for visit in range(random.integers(min(2, study.most_visits), study.most_visits + 1)):
            years = visit + random.uniform(-0.2, 0.2) if visit else 0.0
            noise = random.normal(0, 0.6) if study.most_visits > 1 else 0.0
            row = {
                "participant_id": subject,
                "session_id": f"ses-{visit}",
                "scan": f"{subject}_ses-{visit}",
                "representative": "no" if visit else "yes",
                "left_mm3": volume * np.exp((rate * years + noise) / 100),
                "icv_mm3": litres * 1e6,
                "scan_age_years": age + years,
            }
            row |= {"included": "yes", "qc": "pass", "edited": "no"}
            rows.append(row | ({"years_from_baseline": years} if visit else {}))
    table = Participants({name: {} for name in ("dx", "sex", "site")}, cells)
    groups, covariates = (
        split_into_groups(rows, table, "dx"),
        read_covariates(rows, table, COVARIATES, "dx"),
    )
    return Cohort(rows, groups[0], covariates[0], np.array(design, dtype=float))


def adjusted(cohort: Cohort) -> dict[str, Any]:
    return compare_adjusted(cohort.groups, cohort.covariates)[0][0]["differences"]["left_mm3"]


def rates(cohort: Cohort) -> dict[str, Any]:
    return compare_rates(cohort.groups, cohort.covariates)[0][0]["differences"]["left"]


def textbook_linear(cohort: Cohort) -> tuple[float, float]:
    """The patients' coefficient and its HC3 error, from the formulas."""
    design, volumes = cohort.design, values_of(cohort.rows, "left_mm3")
    solver = np.linalg.inv(design.T @ design) @ design.T
    inflated = (volumes - design @ solver @ volumes) / (1 - np.diag(design @ solver))
    return solver[1] @ volumes, np.linalg.norm(solver[1] * inflated)


def textbook_mixed(cohort: Cohort) -> float:
    """The patients' extra rate, by minimising the restricted likelihood of the whole cohort."""
    person = np.array([int(row["participant_id"][4:]) for row in cohort.rows])
    years = np.nan_to_num(values_of(cohort.rows, "years_from_baseline"))
    outcome = 100 * np.log(values_of(cohort.rows, "left_mm3"))
    fixed = np.hstack([cohort.design[person], cohort.design[person] * years[:, None]])
    line, same = np.column_stack([np.ones(len(years)), years]), person[:, None] == person

    def fit(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        effects = line @ [[parameters[0], 0], parameters[1:3]]
        root = np.linalg.cholesky(
            same * (effects @ effects.T) + np.exp(parameters[3]) * np.eye(len(years))
        )
        white = np.linalg.solve(root, np.column_stack([fixed, outcome]))
        terms = white[:, :-1]
        coefficients, squares = np.linalg.lstsq(terms, white[:, -1])[:2]
        sizes = 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(terms.T @ terms)[1]
        return sizes + squares[0], coefficients

    best = optimize.minimize(lambda parameters: fit(parameters)[0], [7, 0, 0.8, -1]).x
    return fit(best)[1][cohort.design.shape[1] + 1]


def cohorts(study: Study, count: int, seed: int) -> Iterator[Cohort]:
    random = np.random.default_rng(seed)
    return (simulate(study, random) for _ in range(count))


def share(outcomes: Any) -> str:
    """With its standard error."""
    mean = np.mean(outcomes)
    return f"{100 * mean:.1f} ± {100 * np.sqrt(mean * (1 - mean) / len(outcomes)):.1f}%"


def known_effects(linear: int, mixed: int) -> None:
    rows = []
    for name, study, count, test, truth in (
        ("volume, mm³", Study(loss_mm3=LOSS_MM3), linear, adjusted, LOSS_MM3),
        (
            "rate, % a year",
            Study(faster_percent=FASTER_PERCENT, most_visits=4),
            mixed,
            rates,
            FASTER_PERCENT,
        ),
    ):
        found, gaps = [], []
        for cohort in cohorts(study, count, seed=1):
            found.append(one := test(cohort))
            if test is adjusted:
                value, error = textbook_linear(cohort)
                gaps += [abs(one["difference"] - value), abs(one["standard_error"] - error)]
            elif len(found) <= 20:
                gaps.append(abs(one["difference"] - textbook_mixed(cohort)))
        values = [one["difference"] for one in found]
        covered = [one["interval"][0] <= truth <= one["interval"][1] for one in found]
        mean = f"{np.mean(values):.2f} ± {stats.sem(values):.2f}"
        rows.append([name, count, truth, mean, share(covered), f"{max(gaps):.1g}"])
    print_table(
        [
            "difference in",
            "cohorts",
            "true",
            "found",
            "in 95% interval",
            "most from an independent fit",
        ],
        rows,
    )


def false_positives(linear: int, mixed: int) -> None:
    rows = []
    for seed, (controls, patients, spread) in enumerate([(30, 30, 1), (12, 12, 1), (45, 15, 2)], 2):
        plain, modelled = [], []
        for cohort in cohorts(Study(controls, patients, patients_spread=spread), linear, seed):
            welch = compare_means(*(values_of(g.members, "left_mm3") for g in cohort.groups))
            plain.append(welch is not None and welch.p < 0.05)
            modelled.append(adjusted(cohort)["p"] < 0.05)
        followed = Study(controls, patients, patients_spread=spread, most_visits=4)
        repeated = [rates(cohort)["p"] < 0.05 for cohort in cohorts(followed, mixed, seed)]
        rows.append([f"{controls} + {patients}", spread, *map(share, (plain, modelled, repeated))])
    print_table(
        ["controls + patients", "patients' spread", "unadjusted", "adjusted", "rates"], rows
    )


def uniform_centiles(count: int) -> None:
    rows = []
    for seed, (controls, bend) in enumerate([(20, 0), (100, 0), (100, -1.2)], 5):
        found: dict[str, list[np.ndarray]] = {"controls": [], "new, older people": []}
        for cohort in cohorts(Study(controls, 20, bend=bend), count, seed):
            score_against(cohort.groups[0], cohort.rows, cohort.covariates)
            for own, group in zip(found.values(), cohort.groups, strict=True):
                own.append(values_of(group.members, "left_centile"))
        for name, own in found.items():
            centiles = np.concatenate(own)
            centiles = centiles[np.isfinite(centiles)]
            gap = stats.kstest(centiles / 100, "uniform").statistic
            below = [f"{np.mean(centiles < limit):.1%}" for limit in (5, 50, 95)]
            rows.append(
                [controls, "curved" if bend else "straight", name, *below, f"{100 * gap:.1f}"]
            )
    print_table(
        ["controls", "ageing", "of", "under 5", "under 50", "under 95", "most from uniform"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--linear", type=int, default=1000, help="cohorts for each linear model")
    parser.add_argument("--mixed", type=int, default=200, help="cohorts for each mixed model")
    parser.add_argument("--norms", type=int, default=300, help="cohorts for each reference group")
    args = parser.parse_args()
    rates(simulate(Study(most_visits=2), np.random.default_rng(0)))  # for its imports
    gc.freeze()  # statsmodels collects garbage at each Holm correction, which would take most of the time
    known_effects(args.linear, args.mixed)
    false_positives(args.linear, args.mixed)
    uniform_centiles(args.norms)


if __name__ == "__main__":
    main()
