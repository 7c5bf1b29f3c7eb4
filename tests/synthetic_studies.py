"""Made-up studies for the group level: `bids` with empty scans, and beside it `out` with sidecars."""

import json

import numpy as np
from scipy import ndimage
from synthetic_results import PROVENANCE, bids_names, make_result

from hippoflow.io.outputs.identity import write_folding
from hippoflow.io.outputs.names import LongNames
from hippoflow.io.outputs.reading import visit_key
from hippoflow.io.outputs.sidecars import describe_scan
from hippoflow.io.tables import read_table, write_json, write_table
from hippoflow.nodes.measure.folding import SHAPE

SIDECAR = describe_scan(make_result(), PROVENANCE)


def add_source(bids, subject, session=None, extra=""):
    names = bids_names(bids, subject, session, extra)
    names.folder.mkdir(parents=True, exist_ok=True)
    path = names.folder / f"{names.prefix}_T1w.nii.gz"
    path.touch()
    return path


def write_sidecar(names, left, right, *, verdict="pass", icv=1.5e6, notes=(), **keys):
    quality = {"Verdict": verdict, "Reasons": [], "Notes": list(notes), "PredictedDice": 0.88}
    volumes = {"left_mm3": left, "right_mm3": right, "left_head_mm3": left / 2}
    changes = {"Volumes": volumes, "IntracranialVolume": icv, "QualityControl": quality}
    write_json(names.sidecar, SIDECAR | changes | keys)
    names.report.touch()
    return names


def add_scan(out, subject, session=None, left=4000, right=4000, *, extra="", **options):
    add_source(out.parent / "bids", subject, session, extra)
    return write_sidecar(bids_names(out, subject, session, extra), left, right, **options)


def scan_of(person, out, subject, session, left=4000, right=3700, *, noise=None, **options):
    """A result whose folding is that of `person`, with the noise of its own session."""
    names = add_scan(out, subject, session, left, right, **options)
    seeds = person, list((noise or names.prefix).encode())
    own, added = (np.random.default_rng(seed).standard_normal(SHAPE) for seed in seeds)
    field = ndimage.gaussian_filter(own + 0.4 * added, 1.0)
    write_folding(names.folding, (2 * np.floor(4 * field / field.std()) + 1).astype(np.int8))
    return names


def add_longitudinal(volumes):
    """From the left and right volume of each of one person's visits, by its `ScanNames`."""
    visits = [
        {
            "Name": names.prefix,
            "Folder": names.relative_folder.as_posix(),
            "Result": visit_key(json.loads(names.sidecar.read_text())),
        }
        for names in volumes
    ]
    for names, (left, right) in volumes.items():
        sizes = {"left_long_mm3": left, "right_long_mm3": right, "left_head_long_mm3": left / 2}
        content = {"FormatVersion": 1, "Volumes": sizes, "Notes": [], "Visits": visits}
        write_json(LongNames(names).sidecar, content)


def write_participants(bids, **columns):
    """One row for each of sub-1, sub-2, ..."""
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    rows = [{"participant_id": f"sub-{n}", **row} for n, row in enumerate(rows, start=1)]
    write_table(bids / "participants.tsv", rows)


def table(out):
    return {row["scan"]: row for row in read_table(out / "group_volumes.tsv")}


def statistics(out):
    return json.loads((out / "group_statistics.json").read_text())


def comparison(out):
    return statistics(out)["comparisons"][0]
