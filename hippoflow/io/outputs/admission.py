"""Which scans count, in statistics and in a person's average: checks decide, unless one is rated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hippoflow.io.outputs.identity import repeated_scans, strangers
from hippoflow.io.outputs.records import ScanRecord

NO_RESULT, RATED, FAILED = "it has no result", "it is rated exclude", "it failed quality control"


@dataclass(frozen=True)
class Admission:
    """The decision on one scan."""

    is_included: bool
    reason: str | None = None
    """Why it is left out; or, for a scan that was accepted, why it would have been."""


def admit(
    people: Mapping[str, Sequence[ScanRecord]], *, include_failed: bool
) -> dict[str, Admission]:
    """Return the decision on each scan by its name, given each participant's scans in order of time."""
    records = [record for own in people.values() for record in own]
    reasons = {
        record.names.prefix: reason
        for record in records
        if (reason := _own_reason(record, include_failed))
    }

    def counts(record: ScanRecord) -> bool:
        is_accepted = record.result is not None and record.rating.judgement == "accept"
        return is_accepted or record.names.prefix not in reasons

    # Strangers come first, so that of a scan filed under two people the right copy is the one kept.
    for own in people.values():
        reasons |= strangers(list(filter(counts, own)))
    for name, original in repeated_scans(list(filter(counts, records))).items():
        reasons[name] = f"it is the same scan as {original}"
    return {
        one.names.prefix: Admission(counts(one), reasons.get(one.names.prefix)) for one in records
    }


def is_misfiled(reason: str | None) -> bool:
    """Return whether an admission's reason is that the scan is another person's, or a copy."""
    return reason not in (None, NO_RESULT, RATED, FAILED)


def _own_reason(record: ScanRecord, include_failed: bool) -> str | None:
    if record.result is None:
        return NO_RESULT
    if record.rating.judgement == "exclude":
        return RATED
    if record.quality.verdict == "fail" and not include_failed:
        return FAILED
    for visit in record.longitudinal.visits if record.longitudinal else ():
        if visit.unlike and visit.names == record.names:
            return f"it may not be the same person as {visit.unlike}, since the anatomy differs"
    return None
