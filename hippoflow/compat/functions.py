"""Functions that were released, and that hippoflow itself no longer calls."""

from collections.abc import Mapping

from hippoflow.nodes.core.types import SIDES


def result_files(files: Mapping[str, str]) -> tuple[str | None, list[list[str]]]:
    """From what `run_workflow` returns for `init_scan_wf`, the first arguments of `gather`."""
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
