"""What `--covariates` names, as numbers or categories for each scan."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippoflow.errors import UsageError
from hippoflow.io.ages import age_column, is_age_column
from hippoflow.io.bids.codes import category
from hippoflow.io.bids.participants import Participants
from hippoflow.io.notes import some
from hippoflow.io.tables import column_key, parse_number
from hippoflow.nodes.statistics.models import Design
from hippoflow.pipelines.group.columns import Row

ICV = "intracranial volume"
_ICV_NAMES = ("icv", "icvmm3", "tiv", "etiv", "intracranialvolume")
_CODED = re.compile(
    r"(scan|mri|study|acq)?(sex|gender|site|scanner|cent(er|re)|batch|cohort|study|protocol|vendor"
    r"|manufacturer|race|ethnicity|apoe(genotype)?|genotype|diagnosis|dx|group)(id|code|no|num(ber)?)?"
)
"""The names of categories that are often written as numbers."""


@dataclass(frozen=True)
class Covariate:
    name: str
    values: Mapping[str, Any]
    """By scan, where it is known: all floats, or for a category all texts."""
    is_category: bool = False
    is_age: bool = False

    def encode(self, rows: Sequence[Row]) -> tuple[Design, list[str]]:
        """Columns with a mean of zero, and their names. A category's first level has none."""
        values = np.array([self.values[row["scan"]] for row in rows])
        if self.is_category:
            levels = sorted(set(values.tolist()))[1:]
            columns = (values[:, None] == np.array(levels, dtype=str)).astype(float)
            return columns - columns.mean(axis=0), [f"{self.name}: {level}" for level in levels]
        return (values - (values.mean() if np.ptp(values) else values))[:, None], [self.name]


def read_covariates(
    rows: Sequence[Row], participants: Participants, names: Sequence[str], group_column: str
) -> tuple[list[Covariate], list[str]]:
    """Intracranial volume in litres, then the named columns; and warnings that name the gaps."""
    usable = [row for row in rows if row["included"] == "yes"]
    sizes = {row["scan"]: row["icv_mm3"] / 1e6 for row in usable if row.get("icv_mm3")}
    covariates, warnings = [Covariate(ICV, sizes)], []
    for column in _columns(names, usable, participants, group_column):
        covariate, unread = _read(column, usable, participants)
        covariates.append(covariate)
        if unread:
            warnings.append(
                f"The covariate {column!r} is taken as a number, so these count as missing: "
                f"{some(unread)}."
            )
    standing = [row for row in usable if row["representative"] == "yes"]
    for covariate in covariates:
        lacking = [row["participant_id"] for row in standing if row["scan"] not in covariate.values]
        if not covariate.values:
            warnings.append(
                f"No participant has {covariate.name!r}, so nothing is adjusted for it."
            )
        elif lacking:
            warnings.append(
                f"The covariate {covariate.name!r} is missing for {len(lacking)} of {len(standing)} "
                f"participants, whom the models that use it leave out: {some(lacking)}."
            )
        later = [
            row["scan"]
            for row in usable
            if row["scan"] not in covariate.values and row["participant_id"] not in lacking
        ]
        if later and covariate.values and covariate.name != ICV:
            warnings.append(
                f"The covariate {covariate.name!r} is missing for these further scans: {some(later)}."
            )
    return [covariate for covariate in covariates if covariate.values], warnings


def complete(rows: Sequence[Row], covariates: Sequence[Covariate]) -> list[Row]:
    """The rows for which every covariate is known."""
    return [row for row in rows if all(row["scan"] in one.values for one in covariates)]


def _columns(
    names: Sequence[str], rows: Sequence[Row], participants: Participants, group_column: str
) -> list[str]:
    """Return the tables' spelling of each name. `age` stands for whichever column has the ages."""
    split = [[name] if participants.column(name) else re.split(r"[,\s]+", name) for name in names]
    columns = []
    for name in filter(None, (name for own in split for name in own)):
        column = participants.column(name)
        if column is None and column_key(name) == "age":
            is_known = any(row["scan_age_years"] is not None for row in rows)
            column = age_column(participants.columns) or ("age" if is_known else None)
        if column == group_column:
            raise UsageError(f"{name!r} defines the groups. Leave it out of --covariates.")
        if column:
            columns.append(column)
        elif column_key(name) not in _ICV_NAMES:  # which every model has
            raise UsageError(
                participants.no_column(name, "Give --covariates some of", without=group_column)
            )
    return list(dict.fromkeys(columns))


def _read(column: str, rows: Sequence[Row], table: Participants) -> tuple[Covariate, list[str]]:
    """The covariate, and the cells that are no number although most are."""
    values: dict[str, Any]
    if column == (age_column(table.columns) or "age"):
        values = {row["scan"]: row["scan_age_years"] for row in rows}
        return Covariate(column, _known(values), is_age=True), []
    texts = _known(
        {row["scan"]: table.cell(row["participant_id"], column, row["session_id"]) for row in rows}
    )
    if is_age_column(column):
        ages = {r["scan"]: table.age(r["participant_id"], column, r["session_id"]) for r in rows}
        values = {scan: age.years for scan, age in _known(ages).items()}
    else:
        values = _known({scan: parse_number(text) for scan, text in texts.items()})
    levels = table.columns[column].get("Levels")
    is_listed = isinstance(levels, dict) and set(texts.values()) <= levels.keys()
    if is_listed or _CODED.fullmatch(column_key(column)) or 2 * len(values) <= len(texts):
        values = {scan: category(column, text) for scan, text in texts.items()}
        return Covariate(column, values, is_category=True), []
    unread = [f"{text!r} of {scan}" for scan, text in texts.items() if scan not in values]
    return Covariate(column, values), unread


def _known(values: Mapping[str, Any]) -> dict[str, Any]:
    return {scan: value for scan, value in values.items() if value is not None}
