"""The sentences on other images that were measured in the hippocampus."""

from hippoflow.report.methods.run import Run
from hippoflow.report.methods.wording import Sentences


def sampling(run: Run) -> Sentences:
    """Describe the images that gave a mean."""
    measured = {name: entry for name, entry in run.samples.items() if entry["Means"]}
    for name, entry in measured.items():
        how = "aligned rigidly to" if entry["Alignment"] else "taken as already aligned with"
        yield (f"The {name} image was {how} the scan.",)
    if measured:
        yield (
            "Each image's mean in the hippocampus was weighted against voxels near the outline or near "
            "fluid, and divided by its level in the person's other grey matter.",
        )
