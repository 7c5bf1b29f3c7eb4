"""Align another image of the session to a scan, and read it round each hippocampus."""

from collections.abc import Sequence

from nipype.interfaces.base import traits

from hippoflow.errors import DataError
from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.loading import load_box
from hippoflow.io.samples import SampleSource, read_values
from hippoflow.io.store.codec import load
from hippoflow.io.template import load_template
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.sample.sampled import sample_image
from hippoflow.nodes.sample.types import Sampled


class SampleImageInputSpec(StageInputSpec):
    in_file = File(mandatory=True, desc="a 3D image of the scan's head, on any grid")
    location_file = File(mandatory=True, desc="from Locate or FslPreprocess")
    left_file = File(mandatory=True, desc="the left box")
    right_file = File(mandatory=True, desc="the right box")
    aligned = traits.Bool(False, usedefault=True, desc="whether its header puts it on the scan")


class SampleImage(Stage):
    """One image's pose, its values in both boxes, and its level in grey matter."""

    input_spec = SampleImageInputSpec
    stage = "sample"

    def result(self) -> Sampled:
        inputs = self.inputs
        try:
            image = read_values(inputs.in_file)
        except DataError as error:  # which must not cost the scan its result
            return Sampled(cause=str(error).removeprefix(f"{inputs.in_file} ").rstrip("."))
        return sample_image(
            image,
            load(Location, inputs.location_file),
            [load_box(inputs.left_file), load_box(inputs.right_file)],
            load_template().brain,
            aligned=inputs.aligned,
        )


def load_samples(sources: Sequence[SampleSource], files: Sequence[str]) -> dict[str, Sampled]:
    """Return each source's result by name, given the bundles of those that have a file, in order."""
    bundles = iter(files)
    return {
        one.name: load(Sampled, next(bundles)) if one.path else Sampled(cause=one.cause)
        for one in sources
    }
