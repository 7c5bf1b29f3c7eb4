"""The results in an output folder that were corrected by hand, as tracings to learn from."""

import logging
from dataclasses import dataclass
from pathlib import Path

from hippoflow.errors import DataError
from hippoflow.io.outputs.apply import settle
from hippoflow.io.outputs.corrections import corrected_labels
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.outputs.sources import scan_in, scan_of
from hippoflow.nodes.measure.labelling import PART_OFFSET

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CorrectedScan:
    """A scan with the labels that a person left it with."""

    names: ScanNames
    scan: Path
    labels: Path
    label_names: dict[int, str]
    """Of the parts, if `labels` has them."""


def adopt_corrections(source: Path) -> None:
    """Take in the latest edits in an output folder, or in those among a dataset's derivatives."""
    for out_dir in (source, *sorted(source.glob("derivatives/*/"))):
        for names in find_results(out_dir):
            settle(names, scan=None if out_dir == source else scan_in(source, names))


def corrected_scans(
    out_dir: Path, *, parts: bool = False, bids_dir: Path | None = None
) -> list[CorrectedScan] | None:
    """Return the scans whose correction applies, or None if the folder has no correction at all.

    Their labels are 17 and 53, or with `parts` those of the parts where the result has any.
    """
    found, seen = [], False
    for names in find_results(out_dir):
        scan = scan_in(bids_dir, names) if bids_dir else scan_of(names)
        record = read_record(names)
        seen |= names.correction.exists()
        for warning in record.warnings:
            logger.warning("%s: %s", names.prefix, warning)
        if not record.edited or not (result := record.result):
            continue
        if scan is None:
            raise DataError(
                f"{names.sidecar} does not say where its dataset is. Run hippoflow on the dataset "
                "again, or list the scans and corrections in a table."
            )
        if parts and result.part_names:
            label_names = {
                offset + number: f"{side} {name}"
                for side, offset in PART_OFFSET.items()
                for number, name in enumerate(result.part_names, start=1)
            }
            found.append(CorrectedScan(names, scan, names.corrected_parts, label_names))
        else:
            found.append(CorrectedScan(names, scan, corrected_labels(names), {}))
    return found if seen else None
