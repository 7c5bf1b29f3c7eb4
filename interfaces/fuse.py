"""Fuse the registered atlases into the spatial distribution map (SDM)."""

from nipype.interfaces.base import traits

from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.loading import load_atlases, load_box
from hippoflow.interfaces.stage_results import FusionResult
from hippoflow.nodes.chain import fuse
from hippoflow.nodes.measure.quality.outline_measures import fusion_measures


class FuseInputSpec(StageInputSpec):
    box_file = File(mandatory=True, desc="from CutBox")
    atlas_files = traits.List(File(), mandatory=True, desc="from RegisterAtlas")


class FuseLabels(Stage):
    """The spatial distribution map (SDM), and the weight that each atlas had in it."""

    input_spec = FuseInputSpec
    stage = "fuse"

    def result(self) -> FusionResult:
        files, settings = self.inputs.atlas_files, self.inputs.parameters
        evidence = fuse(load_box(self.inputs.box_file), load_atlases(files), settings)
        used = len(evidence.atlases.images)
        return FusionResult(
            evidence.fusion, settings, fusion_measures(evidence), used, len(files) - used
        )
