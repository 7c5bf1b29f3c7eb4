"""The methods paragraph and the list of tools, for what really ran.

To describe a new step, give `Run` the facts that it needs from the sidecar, write a function that
yields its sentences, and list that in `STEPS`.
"""

from collections.abc import Callable, Mapping
from typing import Any

from hippoflow.io.store.code_keys import library_versions
from hippoflow.report.methods import atlases, chain, preparation, samples
from hippoflow.report.methods.references import REFERENCES
from hippoflow.report.methods.run import Run, asks_for_atropos, bias_method
from hippoflow.report.methods.wording import Sentences

Paragraph = list[dict[str, Any]]
"""Sentences, each with its `Text` and its `References`."""

_FIRST_RELEASE = "0.1.0"
_BY_HAND = (
    "The labels were then corrected by hand. Each volume changed by the voxels added and removed, "
    "or, where the hippocampus was redrawn, became that of the voxels drawn."
)
_VISITS = "Longitudinal volumes were measured from the person's visits together."


def _software(run: Run) -> Sentences:
    yield f"The hippocampus was segmented with hippoflow {run.version}, built on Nipype.", "nipype"


STEPS: tuple[Callable[[Run], Sentences], ...] = (
    _software,
    preparation.locating,
    preparation.synthesis,
    preparation.tissues,
    atlases.library,
    atlases.registration,
    atlases.relays,
    chain.fusion,
    chain.refinement,
    chain.correction,
    chain.second_opinion,
    preparation.intracranial,
    samples.sampling,
)


def describe_run(run: Run) -> Paragraph:
    """Write the methods paragraph for one scan."""
    return [
        {"Text": text, "References": [REFERENCES[key] for key in keys]}
        for step in STEPS
        for text, *keys in step(run)
    ]


def stored_paragraph(
    sidecar: Mapping[str, Any], longitudinal: Mapping[str, Any] | None = None
) -> Paragraph:
    """Return the paragraph to show for a stored result, with what was done to it afterwards.

    `sidecar` says `Manual` once a correction applies; `longitudinal` is the visit's own sidecar.
    """
    later = [_BY_HAND] if sidecar.get("Manual") else []
    if longitudinal and longitudinal.get("Methods"):
        later.append(f"{_VISITS} {longitudinal['Methods']}")
    return [*_as_segmented(sidecar), *({"Text": text, "References": []} for text in later)]


def _as_segmented(sidecar: Mapping[str, Any]) -> Paragraph:
    """What its own release wrote. The first took no account of most parameters, so is redone."""
    if sidecar.get("Version") == _FIRST_RELEASE:
        try:
            return describe_run(Run.from_sidecar(sidecar))
        except (LookupError, TypeError, ValueError):
            pass  # not a whole record, so what it says of itself has to do
    return sidecar.get("Methods", [])


def tools_used(
    recipe: Mapping[str, Any], *, fsl: str | None, cropped: bool = False
) -> dict[str, str]:
    """Return the name and version of each tool that had a part in the result."""
    names = ["nipype", "nibabel", "numpy", "scipy", "numba"]
    n4 = not cropped and bias_method(recipe) != "polynomial"
    if recipe["registration"]["method"] == "syn" or (not fsl and (n4 or asks_for_atropos(recipe))):
        names.append("antspyx")
    if recipe["registration"]["method"] == "picsl":
        names.append("picsl-greedy")
    if recipe["fusion"]["method"] == "staple":
        names.append("SimpleITK")
    return library_versions(names) | ({"FSL": fsl} if fsl else {})
