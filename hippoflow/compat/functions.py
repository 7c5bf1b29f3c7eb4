"""Functions that were released, and that hippoflow itself no longer calls."""

from collections.abc import Mapping
from pathlib import Path

from hippoflow.io.library.tracings import LabelFile, one_file_a_side
from hippoflow.nodes.core.types import SIDES


def result_files(files: Mapping[str, str]) -> tuple[str | None, list[list[str]]]:
    """Return the first arguments of `gather`, given what `run_workflow` made of `init_scan_wf`."""
    sides = []
    for side in SIDES:
        if f"boxes.{side}" in files:
            result = next(
                files[node]
                for stage in ("correct", "refine", "fuse")
                if (node := f"{side}.{stage}") in files
            )
            phases = [files[node]] if (node := f"{side}.reliability") in files else []
            sides.append([files[f"boxes.{side}"], files[f"{side}.fuse"], result, *phases])
    return files.get("boxes.fsl") or files.get("boxes.locate"), sides


def one_tracing(scan: str, paths: list[Path]) -> Path:
    """Return the one of a scan's label images that is named for the hippocampus."""
    return one_file_a_side(scan, [LabelFile(path) for path in paths], listed=False)[0].path
