"""The group level's models on simulated cohorts whose effects are known. It needs no scans."""

import argparse
import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from measuring import print_table
from scipy import optimize, stats

from hippoflow.io.bids.participants import Participants
from hippoflow.nodes.statistics.comparisons import (
    compare_categories,
    compare_means,
    cross_validate_discriminant,
)
from hippoflow.nodes.statistics.models import fit_linear
from hippoflow.nodes.statistics.rates import fit_rates
from hippoflow.pipelines.group.adjusted import compare_adjusted
from hippoflow.pipelines.group.columns import Row, values_of
from hippoflow.pipelines.group.covariates import Covariate, read_covariates
from hippoflow.pipelines.group.groups import Group, split_into_groups
from hippoflow.pipelines.group.rates import compare_rates
from hippoflow.pipelines.group.reference import score_against

COVARIATES = ("age", "sex", "site")
LOSS_MM3, FASTER_PERCENT = -300.0, -2.0
PATIENT = np.eye(7)[1]
Test = Callable[["Study", np.random.Generator], float]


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
    scanner_percent: float = 0.0
    """Added to the later visits of every second patient, which are on a new scanner."""


@dataclass(frozen=True)
class Draw:
    """One simulated cohort, as the arrays that the models take."""

    design: np.ndarray
    """Constant, patient, intracranial volume, age, sex and two of the three sites."""
    baselines: np.ndarray
    years: list[np.ndarray]
    volumes: list[np.ndarray]
    new_scanner: np.ndarray
    """For each visit."""


@dataclass(frozen=True)
class Cohort:
    rows: list[Row]
    groups: list[Group]
    covariates: list[Covariate]
    design: np.ndarray


def draw(study: Study, random: np.random.Generator) -> Draw:
    count = study.controls + study.patients
    ill, site = np.arange(count) >= study.controls, np.arange(count) % 3
    male = random.permutation(count) % 2
    age, litres = random.normal(66 + 8 * ill, 8), random.normal(1.4 + 0.15 * male, 0.11)
    spread = np.where(ill, study.patients_spread, 1.0)
    volume = 3500 - 25 * (age - 70) + study.bend * (age - 70) ** 2 + 1500 * (litres - 1.5)
    volume += 60 * male + np.array([0, 120, -80])[site] + study.loss_mm3 * ill
    volume += random.normal(0, 250 * spread)
    design = np.column_stack([np.ones(count), ill, litres, age, male, site == 1, site == 2])
    if study.most_visits == 1:
        return Draw(design, volume, [np.zeros(1)] * count, list(volume[:, None]), np.zeros(count))
    rate = -1 - 0.06 * (age - 70) + study.faster_percent * ill + random.normal(0, 0.8 * spread)
    visit, shape = np.arange(study.most_visits), (count, study.most_visits)
    years = visit + (visit > 0) * random.uniform(-0.2, 0.2, shape)
    moved = np.outer(ill & (np.arange(count) % 2 == 0) & bool(study.scanner_percent), visit > 0)
    change = rate[:, None] * years + random.normal(0, 0.6, shape) + study.scanner_percent * moved
    volumes = volume[:, None] * np.exp(change / 100)
    came = visit < random.integers(2, study.most_visits + 1, (count, 1))
    years_of, volumes_of = (
        [own[kept] for own, kept in zip(one, came, strict=True)] for one in (years, volumes)
    )
    return Draw(design, volume, years_of, volumes_of, moved[came].astype(float))


def simulate(study: Study, random: np.random.Generator) -> Cohort:
    """Rows of the group table, of the left side only."""
    drawn = draw(study, random)
    rows: list[Row] = []
    cells: dict[str, dict[str, str | None]] = {}
    for number, (_, ill, litres, age, male, *_) in enumerate(drawn.design):
        subject = f"sub-{number}"
        dx = "patient" if ill else "control"
        cells[subject] = {"dx": dx, "sex": "M" if male else "F", "site": str(number % 3)}
        for visit, years in enumerate(drawn.years[number]):
            row = {
                "participant_id": subject,
                "session_id": f"ses-{visit}",
                "scan": f"{subject}_ses-{visit}",
                "representative": "no" if visit else "yes",
                "left_mm3": drawn.volumes[number][visit],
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
    return Cohort(rows, groups[0], covariates[0], drawn.design)


def adjusted(cohort: Cohort) -> dict[str, Any]:
    return compare_adjusted(cohort.groups, cohort.covariates)[0][0]["differences"]["left_mm3"]


def rates(cohort: Cohort) -> dict[str, Any]:
    return compare_rates(cohort.groups, cohort.covariates)[0][0]["differences"]["left"]


def textbook_linear(cohort: Cohort) -> tuple[float, float]:
    """The patients' coefficient and its HC2 error, from the formulas."""
    design, volumes = cohort.design, values_of(cohort.rows, "left_mm3")
    solver = np.linalg.inv(design.T @ design) @ design.T
    inflated = (volumes - design @ solver @ volumes) / np.sqrt(1 - np.diag(design @ solver))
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
            elif len(found) <= 5:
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


def alike(study: Study, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Two groups of one age, for the tests that adjust for nothing."""
    patients = random.normal(3500 + study.loss_mm3, 250 * study.patients_spread, study.patients)
    return random.normal(3500, 250, study.controls), patients


def p_unadjusted(study: Study, random: np.random.Generator) -> float:
    """The groups' ages are checked by the same test."""
    return compare_means(*alike(study, random)).p


def p_sites(study: Study, random: np.random.Generator) -> float:
    sites = (
        random.choice(list("abcde"), count, p=[0.6, 0.25, 0.1, 0.03, 0.02]).tolist()
        for count in (study.controls, study.patients)
    )
    return compare_categories(*sites).p


def p_discriminant(study: Study, random: np.random.Generator) -> float:
    return cross_validate_discriminant(*alike(study, random)).p


def p_adjusted(study: Study, random: np.random.Generator) -> float:
    drawn = draw(study, random)
    return fit_linear(drawn.design, drawn.baselines).estimate(PATIENT).p


def p_rates(study: Study, random: np.random.Generator) -> float:
    drawn = draw(replace(study, most_visits=4), random)
    fit = fit_rates(drawn.design, drawn.years, drawn.volumes, drawn.new_scanner[:, None])
    return fit.estimate(PATIENT).p


def p_values(test: Test, study: Study, count: int) -> np.ndarray:
    random = np.random.default_rng([study.controls, study.patients, int(study.patients_spread)])
    return np.array([test(study, random) for _ in range(count)])


def false_positives(quick: int, slow: int) -> None:
    """With no true difference, at most 6.5% should have p < 0.05, and 0.3% p < 0.001."""
    small = [Study(100, count, patients_spread=spread) for count in (5, 3) for spread in (1, 2)]
    usual = [Study(), Study(12, 12), Study(45, 15, patients_spread=2), *small]
    rows = []
    for test, count, studies in (
        (p_unadjusted, quick, usual),
        (p_adjusted, quick, usual),
        (p_rates, slow, [*usual, Study(25, 3), Study(scanner_percent=4)]),
        (p_discriminant, slow // 3, [Study(), *small]),  # its p is never below the unadjusted
        (p_sites, slow, small[::2]),
    ):
        for study in studies:
            p = p_values(test, study, count)
            name = test.__name__[2:] + (", new scanner" if study.scanner_percent else "")
            sizes = f"{study.controls} + {study.patients}"
            rare = f"{np.mean(p < 0.001):.2%}"
            rows.append([name, sizes, study.patients_spread, count, share(p < 0.05), rare])
    print_table(
        ["test", "controls + patients", "patients' spread", "cohorts", "p < 0.05", "p < 0.001"],
        rows,
    )


def power(count: int) -> None:
    """Of 30 against 30, for effects that are found about two times in three."""
    study = Study(loss_mm3=-170, faster_percent=-0.65)
    print_table(
        ["test", "cohorts", "power"],
        [
            [test.__name__[2:], count, share(p_values(test, study, count) < 0.05)]
            for test in (p_unadjusted, p_adjusted, p_rates)
        ],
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
    parser.add_argument("--linear", type=int, default=300, help="cohorts with a known volume")
    parser.add_argument("--mixed", type=int, default=200, help="cohorts with a known rate")
    parser.add_argument("--norms", type=int, default=300, help="cohorts for each reference group")
    parser.add_argument(
        "--quick", type=int, default=10_000, help="cohorts for each t-test's errors"
    )
    parser.add_argument(
        "--slow", type=int, default=2500, help="the same for rates and permutations"
    )
    args = parser.parse_args()
    rates(simulate(Study(most_visits=2), np.random.default_rng(0)))  # for its imports
    gc.freeze()  # statsmodels collects garbage at each Holm correction, which would take most of the time
    known_effects(args.linear, args.mixed)
    false_positives(args.quick, args.slow)
    power(min(args.slow, 1000))
    uniform_centiles(args.norms)


if __name__ == "__main__":
    main()
