"""The columns of group_volumes.tsv, in their order, and its data dictionary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hippoflow.io.bids.participants import Participants
from hippoflow.nodes.statistics.derived import Values

Row = dict[str, Any]
_Described = dict[str, tuple[str, str | None]]
"""Each column's description and units."""

_ADJUSTED = "volume at the mean intracranial volume, by regression over the representative scans"
_COLUMNS: _Described = {
    "participant_id": ("The participant", None),
    "session_id": ("The session", None),
    "scan": ("The entities of the scan, with which its files' names begin", None),
    "qc": ("Verdict of automatic quality control: pass, warn or fail", None),
    "qc_reasons": ("Why it is not a pass, or why there is no result", None),
    "predicted_dice": ("Predicted overlap with a tracing, from 0 to 1", None),
    "included": ("Whether the scan may enter statistics: yes or no", None),
    "representative": ("Whether it is the participant's one scan in statistics: yes or no", None),
    "outlier": ("Which of left, right, asymmetry and icv lie far from the median", None),
    "left_mm3": ("Volume of the left hippocampus", "mm^3"),
    "right_mm3": ("Volume of the right hippocampus", "mm^3"),
    "total_mm3": ("Left plus right", "mm^3"),
    "asymmetry_percent": ("Left minus right, relative to their mean", "%"),
    "icv_mm3": ("Intracranial volume", "mm^3"),
    "left_adjusted_mm3": (f"Left {_ADJUSTED}", "mm^3"),
    "right_adjusted_mm3": (f"Right {_ADJUSTED}", "mm^3"),
    "left_per_icv": ("Left volume for each litre of intracranial volume", "mm^3/L"),
    "right_per_icv": ("Right volume for each litre of intracranial volume", "mm^3/L"),
    "mean_per_icv": ("Mean of left_per_icv and right_per_icv", "mm^3/L"),
    "baseline_session": ("The session of the representative scan", None),
    "years_from_baseline": ("Time since that session", "year"),
    "left_change_percent": ("Change of the left volume since that session", "%"),
    "right_change_percent": ("Change of the right volume since that session", "%"),
    "left_change_percent_per_year": ("left_change_percent over years_from_baseline", "%/year"),
    "right_change_percent_per_year": ("right_change_percent over years_from_baseline", "%/year"),
    "change_from": ("Which volumes give the change: longitudinal or separate", None),
    "years_from": ("What gives the time: the sessions' dates, ages or labels", None),
    "scan_age_years": ("The participant's age at this session", "year"),
    "qc_notes": ("What is unusual in the anatomy. It does not change qc", None),
    "edited": ("Whether the volumes follow a correction by hand: yes or no", None),
    "voxel_size_mm": ("The edges of the scan's voxels, shortest first", "mm"),
    "icv_method": ("How the intracranial volume was found: skull or affine", None),
    "workflow": ("The named workflow", None),
    "library": ("The name of the atlas library", None),
    "library_checksum": ("The checksum of the atlas library", None),
    "hippoflow_version": ("The release that segmented the scan", None),
}
_Z = "volume against the reference group, in standard deviations"
_CENTILE = "volume: the share of the reference group expected below it"
_OPTIONAL: _Described = {
    "left_z": (f"Left {_Z}", None),
    "right_z": (f"Right {_Z}", None),
    "left_centile": (f"Left {_CENTILE}", "%"),
    "right_centile": (f"Right {_CENTILE}", "%"),
    "reference_notes": ("Why the z-scores and centiles are doubtful or missing", None),
    "long_notes": ("What casts doubt on the longitudinal volumes", None),
}


def part_columns(rows: Sequence[Row]) -> list[str]:
    """The volume columns that the libraries' parts add."""
    names = _names(rows)
    long = _long_columns(rows)
    return [n for n in names if n.endswith("_mm3") and n not in _COLUMNS and n not in long]


def values_of(rows: Sequence[Row], column: str) -> Values:
    """A numeric column, with NaN for what is missing."""
    return np.array([row.get(column) for row in rows], dtype=float)


def put_values(rows: Sequence[Row], column: str, values: Values) -> None:
    """Set a numeric column, rounded, with None for what is missing."""
    for row, value in zip(rows, values.tolist(), strict=True):
        row[column] = round(value, 2) + 0.0 if np.isfinite(value) else None


def join_participants(
    rows: Sequence[Row], participants: Participants
) -> tuple[list[Row], dict[str, dict[str, Any]]]:
    """The rows with the columns of participants.tsv added, and every column's description."""
    names = _names(rows)
    described = dict(_COLUMNS)
    for name in part_columns(rows):
        side, part = name.removesuffix("_mm3").split("_", 1)
        described[name] = (f"Volume of the part {part} of the {side} hippocampus", "mm^3")
    described |= _long_columns(rows)
    described |= {name: entry for name, entry in _OPTIONAL.items() if name in names}
    dictionary: dict[str, dict[str, Any]] = {
        name: {"Description": f"{text}."} | ({"Units": units} if units else {})
        for name, (text, units) in described.items()
    }
    joined = [dict(row) for row in rows]
    for column, entry in participants.columns.items():
        name = column
        while name in dictionary or name == "FormatVersion":
            name = f"participants_{name}"
        dictionary[name] = {"Description": f"The column {column} of participants.tsv.", **entry}
        for row in joined:
            row[name] = participants.cell(row["participant_id"], column, row.get("session_id"))
    return joined, dictionary


def _names(rows: Sequence[Row]) -> dict[str, None]:
    return dict.fromkeys(name for row in rows for name in row)


def _long_columns(rows: Sequence[Row]) -> _Described:
    """The volume columns that `--longitudinal` adds. A part may be named `long` too."""
    names = _names([row for row in rows if "long_notes" in row])
    return {
        name: (f"As {own}, but measured with the other visits", "mm^3")
        for name in names
        if name.endswith("_long_mm3") and (own := name.removesuffix("long_mm3") + "mm3") in names
    }
