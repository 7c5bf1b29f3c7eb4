"""Warnings that the results in one table were not all made alike."""

from collections.abc import Callable, Sequence
from typing import Any

from hippoflow.io.longitudinal.derivatives import corrections_warning
from hippoflow.io.notes import Notes, some
from hippoflow.io.outputs.admission import FAILED, NO_RESULT, RATED, is_misfiled
from hippoflow.io.outputs.missing_samples import missing_samples
from hippoflow.io.outputs.reading import newly_corrected
from hippoflow.io.outputs.records import ScanRecord
from hippoflow.pipelines.group.columns import Row

_AGAIN = "Run the participant level on all of them"


def table_warnings(records: Sequence[ScanRecord], rows: Sequence[Row]) -> list[str]:
    """For each thing that should be the same for all scans and is not, then for failed scans."""
    recipes = {one.names.prefix: one.result.recipe for one in records if one.result}
    measured = [row for row in rows if row["scan"] in recipes]
    usable = [row for row in rows if row["included"] == "yes"]
    warnings = [
        _mixed(
            measured,
            lambda row: str(row["library_checksum"]),
            "The scans were segmented with {count} different libraries, so their volumes may not "
            "be comparable.",
        ),
        _mixed(
            measured,
            lambda row: (row["workflow"], recipes[row["scan"]].parameters),
            "The scans were segmented with {count} different workflows or parameters, so their "
            "volumes may not be comparable.",
        ),
        _mixed(
            measured,
            lambda row: str(row["hippoflow_version"]),
            "The scans were segmented with {count} different versions of hippoflow ({kinds}), and "
            f"volumes shift between releases. {_AGAIN} with one release.",
        ),
        _mixed(
            usable,
            lambda row: row["contrast"],
            "The scans are of {count} different contrasts ({kinds}), whose volumes differ. Changes "
            "stay within one contrast, but other statistics may mix them. Choose one with --contrast.",
        ),
        _mixed(
            usable,
            lambda row: row["icv_method"],
            "The intracranial volumes were found by {count} different methods ({kinds}), which do "
            "not give the same values, so whatever is adjusted for head size may be biased. "
            f"{_AGAIN} with one release, and with the skull if you have it.",
        ),
        _mixed(
            usable,
            lambda row: row.get("change_from"),
            "Changes come from {count} kinds of volume ({kinds}), of which the separate ones are "
            f"the noisier. {_AGAIN} with --longitudinal.",
        ),
    ]
    if earlier := [one for one in records if one.started_from]:
        origins = dict.fromkeys(text for one in earlier for text in one.started_from.values())
        warnings.append(
            f"The corrections by hand of {some(one.names.prefix for one in earlier)} started from "
            f"another library, workflow or release than their rows name ({some(origins, 3, '; ')}). "
            "The sides that were drawn keep those volumes, so they may not be comparable with the "
            "others. Correct the new results instead."
        )
    for reasons, text in (((NO_RESULT, FAILED), "Failed"), ((RATED,), "Rated exclude")):
        if out := [
            r["scan"] for r in rows if r["included"] == "no" and r["excluded_because"] in reasons
        ]:
            warnings.append(f"{text}, and left out of the statistics: {some(out)}.")
    warnings += _misfiled(rows)
    included = {row["scan"] for row in usable}
    warnings += missing_samples([one for one in records if one.names.prefix in included])
    if doubted := dict.fromkeys(row["participant_id"] for row in usable if row.get("long_notes")):
        warnings.append(
            f"The longitudinal volumes of {some(doubted)} are in doubt: see long_notes."
        )
    if unlike := [row["scan"] for row in usable if row.get("no_change_because")]:
        warnings.append(
            f"No change is given for {some(unlike)}, whose slices or contrast agent differ from "
            "the baseline's: see no_change_because. Rates use only a person's like visits."
        )
    if corrected := newly_corrected(records):
        warnings.append(corrections_warning(corrected))
    return [warning for warning in warnings if warning]


def _misfiled(rows: Sequence[Row]) -> list[str]:
    """Return warnings that name the scans which show another person, or were filed twice."""
    notes = Notes()
    for row in rows:
        if is_misfiled(row["excluded_because"]):
            sentence = (
                "These scans count, since they are rated accept, but seem to be filed wrongly: {}."
                if row["included"] == "yes"
                else "These scans seem to be filed wrongly, and are left out of changes, rates and "
                "all other statistics: {}. If one is right, rate it accept in ratings.tsv."
            )
            notes.add(sentence, f"{row['scan']} ({row['excluded_because']})", "; ")
    return notes.sentences()


def _mixed(rows: Sequence[Row], kind_of: Callable[[Row], Any], sentence: str) -> str | None:
    """Rows whose kind is None do not count."""
    scans: dict[str, list[str]] = {}
    for row in rows:
        if (kind := kind_of(row)) is not None:
            scans.setdefault(kind, []).append(row["scan"])
    if len(scans) < 2:
        return None
    kinds = sorted(scans, key=lambda kind: -len(scans[kind]))
    counted = ", ".join(f"{kind} for {len(scans[kind])}" for kind in kinds)
    unlike = some(scan for kind in kinds[1:] for scan in scans[kind])
    return (
        f"{sentence.format(count=len(kinds), kinds=counted)} Those unlike the majority: {unlike}."
    )
