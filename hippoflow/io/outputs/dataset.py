"""The files that make an output folder a BIDS derivatives dataset."""

from pathlib import Path
from typing import Any

from hippoflow.errors import HippoflowError, OutputError
from hippoflow.io.bids.contrasts import prefix_contrast
from hippoflow.io.bids.entities import parse_entities
from hippoflow.io.files import atomic_path
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.tables import read_json, write_json
from hippoflow.nodes.core.types import CONTRASTS
from hippoflow.version import __version__

BIDS_VERSION = "1.11.0"
# With a closing slash, the validator would ignore what a folder holds but fault the folder.
BIDSIGNORE = (
    "*.html",
    "*_volumes.tsv",
    "*_profile.tsv",
    "*_profile.json",
    "*.gii",
    "/volumes.tsv",
    "/ratings.tsv",
    "/group_*.json",
    "figures",
    "/evaluation",
    "/logs",
    "/retired",
    "/work",
)
_REMEDY = "Give hippoflow a folder of its own, such as BIDS_DIR/derivatives/hippoflow."


def write_dataset_description(out_dir: Path) -> Path:
    """Claim a folder: write dataset_description.json and .bidsignore, keeping users' additions.

    Tasks of a job array may call this at once: each renames a whole file of the same content.
    """
    path = Path(out_dir) / "dataset_description.json"
    existing = _own_description(path)
    description = {
        "Name": "Hippocampus segmentations by hippoflow",
        **existing,
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [
            {"Name": "hippoflow", "Version": __version__},
            *existing.get("GeneratedBy", [])[1:],
        ],
    }
    if description != existing:
        write_json(path, description)
    _extend_bidsignore(path.with_name(".bidsignore"))
    return path


def describe_space(names: ScanNames) -> None:
    """Give the results of a T2, FLAIR or PD the `SpatialReference` that BIDS asks of their `space`.

    All such images inherit it from the top folder. It says that each lies on its own scan's grid.
    """
    if names.subject and prefix_contrast(names.prefix) != "T1w":
        space = parse_entities(names.prefix)["space"]
        for suffix in ("dseg", "probseg", "mask"):
            if not (path := names.out_dir / f"space-{space}_{suffix}.json").exists():
                write_json(path, {"SpatialReference": "orig"})


def _own_description(path: Path) -> dict[str, Any]:
    """What is there already, provided that hippoflow wrote it."""
    folder = path.parent
    if not (path.exists() or path.is_symlink()):
        raw = (f"sub-*/{ses}anat/*_{one}.nii*" for ses in ("", "ses-*/") for one in CONTRASTS)
        if any(any(folder.glob(pattern)) for pattern in raw):
            raise OutputError(f"{folder} holds raw scans. {_REMEDY}")
        return {}
    try:
        description = read_json(path)
    except HippoflowError as error:
        raise OutputError(f"{path} cannot be read, so its owner is unknown. {_REMEDY}") from error
    match description:
        case {"GeneratedBy": [{"Name": "hippoflow"}, *_]}:
            return dict(description)
        case {"GeneratedBy": [{"Name": tool}, *_], "DatasetType": "derivative"}:
            raise OutputError(f"{folder} holds the derivatives of {tool!r}. {_REMEDY}")
    raise OutputError(f"{folder} is a BIDS dataset that hippoflow did not make. {_REMEDY}")


def _extend_bidsignore(path: Path) -> None:
    # As bytes, so that users' lines survive in whatever encoding they have.
    lines = path.read_bytes().splitlines() if path.exists() else []
    missing = [line.encode() for line in BIDSIGNORE if line.encode() not in lines]
    if missing:
        with atomic_path(path) as temporary:
            temporary.write_bytes(b"\n".join([*lines, *missing, b""]))
