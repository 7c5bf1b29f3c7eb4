"""Choose a library's atlases for one box, and register each."""

from collections.abc import Collection, Mapping
from typing import Any

from nipype.interfaces.base import Directory, traits

from hippoflow.interfaces.base import File, Stage, StageInputSpec
from hippoflow.interfaces.loading import load_atlas, load_box, load_selection
from hippoflow.interfaces.stage_results import BoxSummary, Selection
from hippoflow.io.library.manifest import Entry, Library, open_library
from hippoflow.io.store.bundles import read_bundle
from hippoflow.io.store.cache import content_digest
from hippoflow.io.store.codec import load
from hippoflow.io.store.packing import from_fixed
from hippoflow.nodes.core.types import WarpedAtlases
from hippoflow.nodes.register.atlas import SelectionParameters, select_atlases
from hippoflow.nodes.register.registration import RegistrationParameters, register_atlas


def choose(
    library: Library, box_file: str, settings: Mapping[str, Any], *, without: Collection[str] = ()
) -> list[int]:
    """Return the indices of the library's entries for one box, leaving out the groups in `without`."""
    box = load(BoxSummary, box_file)
    signatures = from_fixed(read_bundle(library.path(library.signatures))["signatures"])
    allowed = [index for index, entry in enumerate(library.entries) if entry.group not in without]
    sides = [entry.side for entry in library.entries]
    return select_atlases(
        from_fixed(box.signature),
        box.side,
        signatures,
        sides,
        SelectionParameters(**settings),
        allowed=allowed,
    )


class LibraryInputSpec(StageInputSpec):
    library = Directory(mandatory=True, nohash=True, desc="the library's folder")


class BoxAndLibraryInputSpec(LibraryInputSpec):
    box_file = File(mandatory=True, desc="from CutBox, or an atlas's own bundle")


class SelectAtlases(Stage):
    """Rank the atlases by their correlation with the box, after the affines to the template."""

    input_spec = BoxAndLibraryInputSpec
    stage = "select"

    def key_inputs(self) -> dict[str, Any]:
        library = open_library(self.inputs.library)
        return super().key_inputs() | {
            "signatures": library.signatures.sha256,
            "sides": [entry.side for entry in library.entries],
        }

    def result(self) -> Selection:
        library = open_library(self.inputs.library)
        return Selection(tuple(choose(library, self.inputs.box_file, self.inputs.parameters)))


class RegisterAtlasInputSpec(BoxAndLibraryInputSpec):
    selection_file = File(
        nohash=True, desc="from SelectAtlases; unset, `rank` counts the library's entries"
    )
    rank = traits.Int(mandatory=True, nohash=True, desc="which of the chosen atlases, from 0")


class RegisterAtlas(Stage):
    """One atlas on the box's grid. It is cached by the atlas itself, whatever its rank or library."""

    input_spec = RegisterAtlasInputSpec
    stage = "register"
    optional = True

    def key_inputs(self) -> dict[str, Any]:
        return {
            "box": content_digest(self.inputs.box_file),
            "atlas": self._entry().sha256,
            "parameters": self.inputs.parameters,
        }

    def result(self) -> WarpedAtlases:
        atlas = load_atlas(open_library(self.inputs.library), self._entry())
        parameters = RegistrationParameters(**self.inputs.parameters)
        return register_atlas(load_box(self.inputs.box_file), atlas, parameters)

    def _entry(self) -> Entry:
        index = self.inputs.rank
        if self.inputs.selection_file:
            index = load_selection(self.inputs.selection_file).chosen[index]
        return open_library(self.inputs.library).entries[index]
