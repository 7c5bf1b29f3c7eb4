"""Write one scan's derivatives and report."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, Directory, traits

from hippoflow.interfaces.base import File, Writer
from hippoflow.interfaces.measure import gather
from hippoflow.interfaces.sample import load_samples
from hippoflow.interfaces.stage_results import FslPreparation
from hippoflow.io.images.scans import read_grid
from hippoflow.io.library.manifest import Library, open_library
from hippoflow.io.outputs.apply import write_own_table
from hippoflow.io.outputs.checksums import scan_checksums
from hippoflow.io.outputs.derivatives import write_derivatives
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.samples import describe_image
from hippoflow.io.outputs.sidecars import describe_scan
from hippoflow.io.samples import SampleSource
from hippoflow.io.spelling import as_text
from hippoflow.io.store.codec import load
from hippoflow.io.template import load_template
from hippoflow.nodes.core.types import ScanResult
from hippoflow.nodes.measure.folding import folding_signature
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.sample.types import Sampled
from hippoflow.report.figures import write_scan_figures
from hippoflow.report.methods import Run, describe_run, tools_used
from hippoflow.report.participant import write_participant_report
from hippoflow.report.update import update_scan
from hippoflow.version import __version__


class WriteResultsInputSpec(BaseInterfaceInputSpec):
    in_file = File(mandatory=True, desc="the scan, whose grid the outputs take")
    location_file = File(desc="unset where the scan is a crop")
    side_files = traits.List(traits.List(File()), mandatory=True, desc="see `gather`")
    library = Directory(mandatory=True)
    out_dir = Directory(mandatory=True)
    relative_folder = traits.Str(
        "", usedefault=True, desc="sub-X/[ses-Y/]anat, or empty outside BIDS"
    )
    prefix = traits.Str(mandatory=True, desc="what the output names start with")
    workflow = traits.Str(mandatory=True, desc="the workflow's name")
    recipe = traits.Dict(mandatory=True, desc="every parameter of every stage")
    is_default = traits.Bool(False, usedefault=True, desc="whether that is the library's default")
    save_maps = traits.Bool(False, usedefault=True, desc="also write the SDM and 3GDB maps")
    surfaces = traits.Bool(False, usedefault=True, desc="also write each side's surface")
    samples = traits.List(
        traits.Instance(SampleSource), usedefault=True, desc="the other images to report"
    )
    sample_files = traits.List(
        File(), usedefault=True, desc="from SampleImage, for those with a file"
    )
    templates = traits.Dict(usedefault=True, desc="for MAGeT, `Relays.provenance`")
    templates_incomplete = traits.Bool(False, usedefault=True, desc="one may be labelled next time")


class WriteResults(Writer):
    """Quality control, BIDS derivatives and the participant's report."""

    input_spec = WriteResultsInputSpec

    def write(self) -> list[Path]:
        inputs = self.inputs
        library = open_library(inputs.library)
        result = gather(
            inputs.location_file or None,
            inputs.side_files,
            library,
            inputs.in_file,
            contrast=inputs.recipe["preprocess"].get("contrast"),
            is_default=inputs.is_default,
        )
        self.incomplete = inputs.templates_incomplete or any(
            result.quality.measures[f"{side}_atlases_dropped"] for side in result.sides
        )
        names = ScanNames(inputs.out_dir, inputs.relative_folder, inputs.prefix)
        samples = load_samples(inputs.samples, inputs.sample_files)
        provenance = self._provenance(library, result, samples)
        location = load(Location, inputs.location_file) if inputs.location_file else None
        written = write_derivatives(
            result,
            read_grid(inputs.in_file),
            names,
            provenance=provenance,
            save_maps=inputs.save_maps,
            surfaces=inputs.surfaces,
            samples=samples,
            folding=folding_signature(location, load_template()) if location else None,
        )
        written += write_scan_figures(result, names, provenance=provenance, samples=samples)
        write_own_table(update_scan(names, Path(inputs.in_file)))
        write_participant_report(names.out_dir, names.subject or names.prefix)
        # Later jobs and corrections change these, which must not make this job look out of date.
        return [path for path in written if path not in (names.volumes, *names.shape_files)]

    def _provenance(
        self, library: Library, result: ScanResult, samples: Mapping[str, Sampled]
    ) -> dict[str, Any]:
        recipe, templates = self.inputs.recipe, dict(self.inputs.templates)
        folder = Path(self.inputs.relative_folder).as_posix()
        scan = self.inputs.in_file
        source = scan if folder == "." else f"{folder}/{Path(scan).name}"
        fsl = None
        preparation = recipe["preprocess"]["method"] if self.inputs.location_file else "cropped"
        if preparation == "fsl":
            fsl = load(FslPreparation, self.inputs.location_file)
            preparation = "fsl" if fsl.bet else "fsl-stripped"
        level = library.level if self.inputs.is_default and result.contrast == "T1w" else None
        provenance = {
            "Version": __version__,
            "Workflow": self.inputs.workflow,
            "Parameters": recipe,
            "Library": {
                "Name": library.name,
                "Checksum": library.checksum,
                "Atlases": library.atlas_count,
                "Credit": library.credit,
                "Pretrained": library.origin.pretrained,
                "SimulatedScanners": library.origin.scanners,
            },
            **({"Templates": templates} if templates else {}),
            **({"Level": asdict(level)} if level else {}),
            "Preparation": preparation,
            "Tools": tools_used(
                recipe, fsl=fsl.fsl if fsl else None, cropped=preparation == "cropped"
            ),
            "Source": as_text(source, "surrogateescape"),
            "SourceChecksums": scan_checksums(Path(scan)),
            **({"Samples": self._describe(samples, result)} if samples else {}),
        }
        run = Run.from_sidecar(describe_scan(result, provenance))
        return provenance | {"Methods": describe_run(run)}

    def _describe(self, samples: Mapping[str, Sampled], result: ScanResult) -> dict[str, Any]:
        """In BIDS, an image is named by its path within the dataset, as the scan is."""
        depth = len(Path(self.inputs.relative_folder).parts)

        def named(path: Path) -> str:
            own = Path(*path.parts[-1 - depth :]) if depth else path
            return as_text(str(own), "surrogateescape")

        return {
            one.name: {"Source": one.path and named(one.path)}
            | describe_image(one.name, samples[one.name], result)
            for one in self.inputs.samples
        }
