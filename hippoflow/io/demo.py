"""Write a small synthetic BIDS dataset."""

from pathlib import Path

from hippoflow.errors import OutputError
from hippoflow.io.files import atomic_path
from hippoflow.io.images.scans import Grid, write_on_grid
from hippoflow.io.library.manifest import open_library
from hippoflow.io.store.bundles import read_bundle
from hippoflow.io.store.packing import unpack_atlas
from hippoflow.io.tables import read_json, write_json, write_table
from hippoflow.io.template import load_template_brain
from hippoflow.nodes.core.types import Image
from hippoflow.nodes.learn.synthetic import synthetic_head

NAME = "Synthetic hippoflow demo"
_README = (
    "Synthetic scans, made by deforming the MNI152 2009a template. They show no real person.\n"
)


def template_hippocampus() -> Image:
    """Return the built-in library's probability of each part of the left hippocampus, in template mm."""
    library = open_library()
    atlas = unpack_atlas(
        read_bundle(
            library.path(next(entry for entry in library.entries if entry.name == "template"))
        )
    )
    return Image(atlas.parts, atlas.box.to_template)


def write_synthetic_dataset(
    folder: Path, truth: Path, *, subjects: int = 2, first_seed: int = 1
) -> None:
    """Write a BIDS dataset of synthetic scans to `folder`, and their true labels to `truth`."""
    start_dataset(folder, NAME)
    names = [f"sub-{number:02d}" for number in range(1, subjects + 1)]
    write_table(folder / "participants.tsv", [{"participant_id": name} for name in names])
    brain, hippocampus = load_template_brain(), template_hippocampus()
    for seed, name in enumerate(names, first_seed):
        write_head(*synthetic_head(brain, hippocampus, seed), folder, truth, name)


def start_dataset(folder: Path, name: str) -> None:
    """Describe a dataset in a folder that is empty, or holds an earlier one of that name."""
    description = folder / "dataset_description.json"
    if (
        folder.exists()
        and any(folder.iterdir())
        and not (description.is_file() and read_json(description).get("Name") == name)
    ):
        raise OutputError(
            f"{folder} exists and is not an earlier demo of this kind. Choose another folder."
        )
    write_json(description, {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    with atomic_path(folder / "README") as temporary:
        temporary.write_text(_README, encoding="utf-8")


def write_head(scan: Image, labels: Image, folder: Path, truth: Path, *entities: str) -> None:
    """Write a scan and its labels under `entities`: the participant, and the session if there is one."""
    name, grid = "_".join(entities), Grid.from_affine(scan.data.shape, scan.affine)
    write_on_grid(folder.joinpath(*entities, "anat", f"{name}_T1w.nii.gz"), scan.data, grid)
    write_on_grid(truth / f"{name}_labels.nii.gz", labels.data, grid)
