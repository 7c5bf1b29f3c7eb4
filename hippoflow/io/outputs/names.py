"""Where each file of one scan goes."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from hippoflow.nodes.core.types import SIDES, Side

Kind = Literal["Whole", "Parts"]
"""The two label images of a result: the whole hippocampi, and their parts."""
KINDS: tuple[Kind, ...] = ("Whole", "Parts")

SIDECAR_ENDING = "_seg-hippocampus_dseg.json"
FAILURE_ENDING = "_failure.json"
FIGURES_ENDING = "_figures.json"
SOURCE_ENDING = "_source.json"

EDITORS_EXTENSIONS = (".nii.gz", ".nii", ".mgz", ".seg.nrrd", ".nrrd", ".mha")
_SIDE_LABEL: dict[Side, str] = {"left": "HippL", "right": "HippR"}
_DERIVATIVE_ENDING = re.compile(
    r"_seg-hippocampus(Parts)?_"
    r"(dseg\.(nii\.gz|tsv|json)|volumes\.tsv|label-Hipp[LR](_desc-[A-Za-z0-9]+)?_probseg\.nii\.gz)"
    r"|_desc-intracranial_mask\.(nii\.gz|json)"
    r"|_seg-temporalHorn_dseg\.(nii\.gz|tsv|json)"
    r"|_seg-hippocampus_profile\.(tsv|json)|_hemi-[LR]_seg-hippocampus(\.surf|_size\.shape)\.gii"
)


@dataclass(frozen=True, init=False, order=True)
class ScanNames:
    """The paths of one scan's outputs.

    `relative_folder` is `sub-X/[ses-Y/]anat`, or empty for a file outside BIDS. `prefix` is the
    input's entities (`sub-X_ses-Y_run-1`), or its stem.
    """

    out_dir: Path
    relative_folder: Path
    prefix: str

    def __init__(self, out_dir: Path | str, relative_folder: Path | str, prefix: str) -> None:
        object.__setattr__(self, "out_dir", Path(out_dir))
        object.__setattr__(self, "relative_folder", Path(relative_folder))
        object.__setattr__(self, "prefix", prefix)

    @property
    def subject(self) -> str | None:
        """`sub-X`, or None outside BIDS."""
        return next(iter(self.relative_folder.parts), None)

    @property
    def session(self) -> str | None:
        """`ses-Y`, or None where there is none."""
        return next((p for p in self.relative_folder.parts if p.startswith("ses-")), None)

    @property
    def folder(self) -> Path:
        return self.out_dir / self.relative_folder

    @property
    def dseg(self) -> Path:
        return self._derivative("_seg-hippocampus_dseg.nii.gz")

    @property
    def dseg_table(self) -> Path:
        return self._derivative("_seg-hippocampus_dseg.tsv")

    @property
    def sidecar(self) -> Path:
        return self._derivative(SIDECAR_ENDING)

    @property
    def parts_dseg(self) -> Path:
        return self._derivative("_seg-hippocampusParts_dseg.nii.gz")

    @property
    def parts_table(self) -> Path:
        return self._derivative("_seg-hippocampusParts_dseg.tsv")

    @property
    def parts_sidecar(self) -> Path:
        return self._derivative("_seg-hippocampusParts_dseg.json")

    @property
    def volumes(self) -> Path:
        return self._derivative("_seg-hippocampus_volumes.tsv")

    @property
    def manual_dseg(self) -> Path:
        """The user's correction, which is never overwritten or removed. See `saved_images`."""
        return self._derivative("_seg-hippocampus_desc-manual_dseg.nii.gz")

    @property
    def manual_parts(self) -> Path:
        """The user's correction of the parts."""
        return self._derivative("_seg-hippocampusParts_desc-manual_dseg.nii.gz")

    @property
    def corrected_dseg(self) -> Path:
        """The whole that follows from a correction which is not itself an image of 17 and 53."""
        return self._derivative("_seg-hippocampus_desc-followsManual_dseg.nii.gz")

    @property
    def corrected_parts(self) -> Path:
        """The parts that follow from a correction."""
        return self._derivative("_seg-hippocampusParts_desc-followsManual_dseg.nii.gz")

    @property
    def horn(self) -> Path:
        return self._derivative("_seg-temporalHorn_dseg.nii.gz")

    @property
    def horn_table(self) -> Path:
        return self._derivative("_seg-temporalHorn_dseg.tsv")

    @property
    def intracranial_mask(self) -> Path:
        return self._derivative("_desc-intracranial_mask.nii.gz")

    @property
    def intracranial_sidecar(self) -> Path:
        return self._derivative("_desc-intracranial_mask.json")

    def probseg(self, side: Side, map_name: str | None = None) -> Path:
        """One side's probability, or one of its by-products such as `sdm`."""
        desc = f"_desc-{map_name}" if map_name else ""
        return self._derivative(f"_seg-hippocampus_label-{_SIDE_LABEL[side]}{desc}_probseg.nii.gz")

    @property
    def profile(self) -> Path:
        """The table of areas along each hippocampus."""
        return self._derivative("_seg-hippocampus_profile.tsv")

    @property
    def profile_sidecar(self) -> Path:
        return self._derivative("_seg-hippocampus_profile.json")

    def surface(self, side: Side) -> Path:
        return self._derivative(f"_hemi-{side[0].upper()}_seg-hippocampus.surf.gii")

    def surface_size(self, side: Side) -> Path:
        """The local size at each vertex of `surface`."""
        return self._derivative(f"_hemi-{side[0].upper()}_seg-hippocampus_size.shape.gii")

    @property
    def surface_files(self) -> list[Path]:
        """Each side's surface and sizes."""
        return [name(side) for side in SIDES for name in (self.surface, self.surface_size)]

    @property
    def shape_files(self) -> list[Path]:
        """All that is measured from the frames, and so changes with a correction."""
        return [self.profile_sidecar, self.profile, *self.surface_files]

    @property
    def frames(self) -> Path:
        """What the profile, surfaces and sampled means are measured from, also after a correction."""
        return self._figure("_frames.npz")

    @property
    def figures(self) -> Path:
        """What the participant's report shows of this scan."""
        return self._figure(FIGURES_ENDING)

    @property
    def thumbnail(self) -> Path:
        return self._figure("_thumbnail.jpg")

    @property
    def folding(self) -> Path:
        """The signature by which the scan is told from another person's."""
        return self._figure("_folding.npz")

    @property
    def failure(self) -> Path:
        """Exists only while the latest attempt at this scan is one that failed."""
        return self._figure(FAILURE_ENDING)

    @property
    def source(self) -> Path:
        """Which file these names belong to."""
        return self._figure(SOURCE_ENDING)

    @property
    def context(self) -> Path:
        """The age, sex and calibration that the latest run was given for this scan."""
        return self._figure("_context.json")

    @property
    def correction(self) -> Path:
        """What was measured of the correction, and the scan that it belongs to."""
        return self._figure("_correction.json")

    @property
    def outdated(self) -> Path:
        """Exists from a change in the correction or context until the scan's table and page show it."""
        return self._figure("_outdated")

    @property
    def correction_basis(self) -> Path:
        """The automatic labels that the correction started from."""
        return self._figure("_correctionBasis.nii.gz")

    @property
    def correction_figures(self) -> Path:
        return self._figure("_correctionFigures.json")

    @property
    def corrected_thumbnail(self) -> Path:
        return self._figure("_correctionThumbnail.jpg")

    @property
    def report(self) -> Path:
        return self.out_dir / f"{self.subject or self.prefix}.html"

    def automatic(self, kind: Kind) -> Path:
        return self.dseg if kind == "Whole" else self.parts_dseg

    def manual(self, kind: Kind) -> Path:
        return self.manual_dseg if kind == "Whole" else self.manual_parts

    def corrected(self, kind: Kind) -> Path:
        return self.corrected_dseg if kind == "Whole" else self.corrected_parts

    def unused(self, kind: Kind, number: int) -> Path:
        """Return the name of an edit that is set aside, since another is the correction."""
        ending = self.manual(kind).name.removeprefix(self.prefix)
        return self._derivative(ending.replace("desc-manual", f"desc-unused{number}"))

    def by_ending(self, values: Mapping[str, str]) -> dict[Path, str]:
        """Return `values` by the paths of this scan's files, given the endings of their names."""
        return {self._derivative(end): value for end, value in values.items() if "/" not in end}

    def existing_derivatives(self) -> list[Path]:
        """The images, tables and sidecars that some run wrote for this scan, and nothing else."""
        if not self.folder.is_dir():
            return []
        return [
            self.folder / name
            for name in sorted(os.listdir(self.folder))
            if name.startswith(self.prefix) and _DERIVATIVE_ENDING.fullmatch(name, len(self.prefix))
        ]

    def _derivative(self, ending: str) -> Path:
        return self.folder / f"{self.prefix}{ending}"

    def _figure(self, ending: str) -> Path:
        return self.out_dir / (self.subject or "") / "figures" / f"{self.prefix}{ending}"


@dataclass(frozen=True)
class LongNames:
    """The paths of one visit's longitudinal outputs."""

    scan: ScanNames

    @property
    def sidecar(self) -> Path:
        return self._named("hippocampus", "dseg.json")

    @property
    def dseg(self) -> Path:
        return self._named("hippocampus", "dseg.nii.gz")

    @property
    def dseg_table(self) -> Path:
        return self._named("hippocampus", "dseg.tsv")

    @property
    def parts_dseg(self) -> Path:
        return self._named("hippocampusParts", "dseg.nii.gz")

    @property
    def parts_sidecar(self) -> Path:
        return self._named("hippocampusParts", "dseg.json")

    @property
    def parts_table(self) -> Path:
        return self._named("hippocampusParts", "dseg.tsv")

    @property
    def figures(self) -> Path:
        return self.scan.figures.with_name(f"{self.scan.prefix}_long.json")

    @property
    def all(self) -> tuple[Path, ...]:
        """The sidecar is first: it is what marks the set as whole."""
        images = (self.dseg, self.dseg_table, self.parts_dseg, self.parts_table)
        return (self.sidecar, *images, self.parts_sidecar, self.figures)

    def _named(self, segmentation: str, ending: str) -> Path:
        return self.scan.folder / f"{self.scan.prefix}_seg-{segmentation}_desc-long_{ending}"


def saved_images(path: Path) -> list[Path]:
    """Return the label images with this name, in each format that an editor may have saved."""
    stem = os.path.join(path.parent, path.name.removesuffix(".nii.gz"))
    return [Path(stem + end) for end in EDITORS_EXTENSIONS if os.path.lexists(stem + end)]


def sidecar_of(image: Path) -> Path:
    """Return the path of the sidecar that goes with a `.nii.gz` image."""
    return image.with_name(f"{image.name.removesuffix('.nii.gz')}.json")


def natural_key(text: str) -> tuple[list[Any], str]:
    """Return a key that sorts `ses-2` before `ses-10`."""
    pieces = re.split(r"([0-9]+)", text)
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], text
