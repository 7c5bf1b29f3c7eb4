"""Does automatic quality control flag the bad results, and only those?

Spoiled scans must end with a good result, a flag or a refusal. Good scans should pass, and so
should old and atrophied ones. `--only` also takes a group's name, such as `elderly`.
"""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import acquisitions
import degradations as spoil
import numpy as np
import trials
from artefacts import ARTEFACTS
from degradations import Traced
from scipy.stats import spearmanr
from trials import Outcome

from hippoflow.nodes.core.types import SIDES
from hippoflow.nodes.measure.labelling import WHOLE_LABEL

POOR_DICE = 0.75
MOST_FLAGGED = {"good": 1, "elderly": 1, "atrophy": 0, "twin": 0}
KNOWN_LIMIT = "extreme atrophy"
"""This case should pass, but is suspected of a lesion. It must not fail."""
DRAWS = 4
"""Of each artefact, one from each quarter of its range of severity."""

Spoiler = Callable[[Traced], Traced]


def _series(
    name: str, function: Callable[..., Traced], key: str, *levels: Any, **fixed: Any
) -> dict:
    return {name.format(level): partial(function, **{key: level}, **fixed) for level in levels}


BAD: dict[str, Spoiler] = {
    **_series("view misses {:.0%} from below", spoil.cut_off, "share", 0.1, 0.5, axis=2),
    **_series("view misses {:.0%} from behind", spoil.cut_off, "share", 0.25, axis=1),
    **_series("view misses {:.0%} from the side", spoil.cut_off, "share", 1.0, axis=0),
    **_series("{:.0%} zeroed from below", spoil.cut_off, "share", 0.15, axis=2, padded=True),
    "10% zeroed, obliquely": lambda case: spoil.turned(
        spoil.cut_off(case, 2, 0.1, padded=True), 15
    ),
    **_series("{:.0%} resected", spoil.resected, "share", 0.25, 0.5, 1.0),
    **_series("{:.0%} resected, grey scar", spoil.resected, "share", 0.6, fill=0.8),
    "T2-like contrast": partial(spoil.other_contrast, fluid=2.0, white=0.7),
    "FLAIR-like contrast": partial(spoil.other_contrast, fluid=0.3, white=0.8),
    "no grey-white contrast": partial(spoil.other_contrast, fluid=0.35, white=1.02),
    **_series("{} mm axial slices", spoil.thick_slices, "count", 3, 5),
    **_series("{} mm sagittal slices", spoil.thick_slices, "count", 5, axis=0),
    **_series("{} mm slices resampled to 1", spoil.thick_slices, "count", 4, 6, hidden=True),
    **_series("noise {:.0%} of grey", spoil.noisy, "level", 0.1, 0.2, 0.4, 0.8),
    **_series("ghosting {}", spoil.ghosted, "strength", 0.5, 1.0, 2.0),
    **_series("motion of {} mm", spoil.shaken, "shift", 1.0, 2.0, 4.0),
    **_series("header says {}", spoil.misoriented, "axes", "RPS", "RAI", "RSA", "ARS", "LPS"),
    **_series("not a brain: {}", spoil.not_a_brain, "kind", "ball", "clouds", "mask"),
}
ATROPHY: dict[str, Spoiler] = {
    "atrophy": partial(spoil.atrophied, seeds=(1,)),
    "extreme atrophy": partial(spoil.atrophied, seeds=(4, 5)),
}
COLUMNS = {"case": 32, "scan": 8, "qc": 7, "dice": 5, "predicted": 9, "reasons": 0}


def _row(group: str, name: str, person: str, found: Outcome) -> dict[str, Any]:
    return {
        "group": group,
        "case": name,
        "scan": person,
        "qc": found.verdict,
        "dice": min(found.dice.values(), default=None),
        "predicted": found.predicted_dice,
        **{f"dice_{side}": found.dice.get(side) for side in SIDES},
        "reasons": found.reasons,
        "notes": found.notes,
        **found.measures,
    }


def spoiled(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    people = trials.miccai_people(options.targets)
    for group, cases in (("bad", BAD), ("atrophy", ATROPHY)):
        for number, (name, degrade) in enumerate(cases.items()):
            if options.only in f"{group} {name}":
                person = people[number % len(people)]
                case = degrade(trials.miccai(person))
                yield _row(group, name, person, trials.run(case.scan, case.truth, options))


def drawn(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Each seed gives other people, places and severities."""
    people = trials.miccai_people(options.targets)
    for number, (kind, artefact) in enumerate(ARTEFACTS.items()):
        for draw in range(DRAWS if options.only in f"artefact {kind}" else 0):
            rng = np.random.default_rng([options.seed, number, draw])
            person, severity = str(rng.choice(people)), (draw + rng.random()) / DRAWS
            case = artefact(trials.miccai(person), severity, rng)
            found = trials.run(case.scan, case.truth, options)
            yield _row("artefact", f"{kind} {severity:.2f}", person, found)


def twins(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    people = trials.miccai_people(options.targets)[:4] if options.only in "twin" else []
    for number, person in enumerate(people):
        case, side = trials.miccai(person), SIDES[number % 2]
        scan, _ = acquisitions.shrunk(case.scan, [case.truth.data == WHOLE_LABEL[side]], 0.3)
        yield _row("twin", f"{side} 30% smaller", person, trials.run(scan, None, options))


def real(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    data = trials.data_folder()
    if options.only in "good scan":
        raw = sorted(path.name for path in (data / "ds000011").glob("sub-*"))
        for person in (*raw, *trials.miccai_people(targets=True)):
            truth = None if person in raw else trials.miccai(person).truth
            found = trials.run(trials.scan_file(person), truth, options)
            yield _row("good", "good scan", person, found)
    for group, pattern in (("elderly", "elderly/heads/*"), ("gadolinium", "gadolinium/*")):
        for path in sorted(data.glob(f"{pattern}.nii.gz")) if options.only in group else ():
            yield _row(group, group, path.name.partition(".")[0], trials.run(path, None, options))


def summarise(rows: Sequence[dict[str, Any]]) -> bool:
    """Print each group's counts, and say whether quality control did all that it should."""
    sound = True
    for group in dict.fromkeys(row["group"] for row in rows):
        own = [row for row in rows if row["group"] == group]
        verdicts = [row["qc"] for row in own]
        counts = [f"{verdicts.count(one)} {one}" for one in ("pass", "warn", "fail", "refused")]
        counts.append(f"{sum(bool(row['notes']) for row in own)} with notes")
        poor = [row["qc"] for row in own if row["dice"] is not None and row["dice"] < POOR_DICE]
        if poor:
            counts.append(f"{poor.count('pass')} of {len(poor)} under Dice {POOR_DICE} passed")
        print(f"{group}: {', '.join(counts)}")
        excused = sum((row["case"], row["qc"]) == (KNOWN_LIMIT, "warn") for row in own)
        if excused:
            print(f"Known limit: {KNOWN_LIMIT} warns, though it should pass.")
        flagged = len(own) - verdicts.count("pass") - excused
        sound &= "pass" not in poor and flagged <= MOST_FLAGGED.get(group, flagged)
    sound &= all("smaller than" in row["notes"] for row in rows if row["group"] == "twin")
    named = [row["scan"] for row in rows if "contrast agent" in row["reasons"]]
    print(f"a contrast agent was named for: {', '.join(named) or 'none'}")
    sound &= named == [row["scan"] for row in rows if row["scan"] == "after"]
    scored = [row for row in rows if None not in (row["dice"], row["predicted"])]
    if len(scored) > 2:
        found, predicted = np.array([(row["dice"], row["predicted"]) for row in scored]).T
        print(
            f"predicted Dice, {len(scored)} scans: Spearman {spearmanr(found, predicted)[0]:.2f}, "
            f"median error {np.median(np.abs(predicted - found)):.3f}, "
            f"median bias {np.median(predicted - found):+.3f}"
        )
    return sound


def main() -> int:
    options = trials.parse_options(__doc__, "quality_control.tsv")
    rows = []
    trials.show({name: name for name in COLUMNS}, COLUMNS)
    for group in (spoiled, drawn, twins, real):
        for row in group(options):
            rows.append(row)
            trials.show(row | {"reasons": row["reasons"][:70]}, COLUMNS)
    trials.write_table(options.output, rows)
    return int(not summarise(rows))


if __name__ == "__main__":
    sys.exit(main())
