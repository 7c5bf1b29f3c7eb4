"""The groups that a column of participants.tsv or of the sessions tables names."""

from collections.abc import Sequence
from dataclasses import dataclass

from hippoflow.errors import UsageError
from hippoflow.io.bids.codes import category
from hippoflow.io.bids.participants import Participants
from hippoflow.io.notes import some
from hippoflow.nodes.statistics.comparisons import FEWEST_IN_GROUP
from hippoflow.pipelines.group.columns import Row

MOST_GROUPS = 10
_CONTROLS = {
    *("control", "controls", "ctrl", "ctl", "con", "healthy", "normal", "nc", "cn", "hc", "-")
}


@dataclass(frozen=True)
class Group:
    name: str
    """As its first participant's row spells it."""
    members: list[Row]
    """The representative scan of each participant."""
    scans: list[Row]
    """All of its participants' scans, with those that were left out."""

    @property
    def can_be_compared(self) -> bool:
        return len(self.members) >= FEWEST_IN_GROUP


def split_into_groups(
    rows: Sequence[Row], participants: Participants, column: str
) -> tuple[list[Group], list[str]]:
    """Controls first, then in order of name; and warnings.

    A participant whose value changes between sessions has that of their representative scan.
    """
    standing = {row["participant_id"]: row for row in reversed(rows)}
    standing |= {row["participant_id"]: row for row in rows if row["representative"] == "yes"}
    groups: dict[str, Group] = {}
    unassigned, changed = [], {}
    for row in rows:
        subject = row["participant_id"]
        name = participants.cell(subject, column, standing[subject].get("session_id"))
        if name is None:
            unassigned += [subject] if row["representative"] == "yes" else []
            continue
        own = participants.cell(subject, column, row.get("session_id")) or name
        if category(column, own) != category(column, name):
            changed[subject] = f"{subject} ({name}, not {own})"
        group = groups.setdefault(category(column, name), Group(name, [], []))
        group.scans.append(row)
        if row["representative"] == "yes":
            group.members.append(row)
    if len(groups) > MOST_GROUPS:
        raise UsageError(
            f"The column {column!r} has {len(groups)} different values. "
            f"Give --group-column one that names at most {MOST_GROUPS} groups."
        )
    ordered = [groups[key] for key in sorted(groups, key=lambda key: (key not in _CONTROLS, key))]
    warnings = [
        f"The group {group.name!r} has under {FEWEST_IN_GROUP} participants with a usable scan, "
        "and is not compared."
        for group in ordered
        if not group.can_be_compared
    ]
    if changed:
        warnings.append(
            f"The column {column!r} changes between the visits of these participants, who count in "
            f"the group of their representative scan: {some(changed.values())}."
        )
    if unassigned:
        warnings.append(
            f"Participants left out of the comparison for lack of {column!r}: {len(unassigned)} "
            f"({some(unassigned)})."
        )
    if sum(group.can_be_compared for group in ordered) < 2:
        warnings.append(f"The column {column!r} gives no two groups to compare.")
    return ordered, warnings
