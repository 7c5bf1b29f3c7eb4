"""Read the bundles that one stage leaves for the next."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from hippoflow.errors import DataError, HippoflowError
from hippoflow.interfaces.stage_results import FusionResult, Phases, Selection
from hippoflow.io.images.imagefile import image_files
from hippoflow.io.images.scans import Scan, read_scan
from hippoflow.io.library.manifest import Entry, Library
from hippoflow.io.store.bundles import read_bundle
from hippoflow.io.store.cache import content_digest
from hippoflow.io.store.codec import load
from hippoflow.io.store.packing import Packed, unpack_atlas, unpack_warped
from hippoflow.nodes.chain import corrected
from hippoflow.nodes.core.types import Box, Evidence, WarpedAtlases
from hippoflow.nodes.correct.corrector import Corrector
from hippoflow.nodes.correct.protocol import Protocol
from hippoflow.nodes.register.atlas import Atlas

_LARGEST_KEPT_BYTES = 50 << 20
_last_scan: dict[tuple[str, ...], Scan] = {}


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put a file's name before an error from `nodes`, which knows no file names."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{path} {error}") from None


def load_box(path: str) -> Box:
    """Read a box. A worker keeps the last few, since each atlas's node asks for the same one."""
    return _load_box(path, content_digest(path))


@lru_cache(maxsize=4)
def _load_box(path: str, digest: str) -> Box:
    return load(Box, path)


def load_selection(path: str) -> Selection:
    """Return the atlases chosen for a box, which each atlas's node asks for."""
    return _load_selection(path, content_digest(path))


@lru_cache(maxsize=4)
def _load_selection(path: str, digest: str) -> Selection:
    return load(Selection, path)


def load_atlas(library: Library, entry: Entry) -> Atlas:
    """Read a library's atlas. A worker keeps the last few, for the other side and the next scan."""
    return unpack_atlas(_packed_atlas(library.path(entry), entry.sha256))


@lru_cache(maxsize=30)
def _packed_atlas(path: Path, digest: str) -> Packed:
    return read_bundle(path)


def load_atlases(files: Sequence[str]) -> WarpedAtlases:
    """Return the registered atlases that were not dropped, which must be more than half."""
    kept = [file for file in files if file]
    if 2 * len(kept) <= len(files):
        raise HippoflowError(
            f"{len(files) - len(kept)} of {len(files)} atlases could not be registered. The log "
            "says why."
        )
    return unpack_warped(_packed(tuple((file, content_digest(file)) for file in kept)))


@lru_cache(maxsize=2)
def _packed(files: tuple[tuple[str, str], ...]) -> list[Packed]:
    """Kept, since four stages in a row ask for the same. Each unpacks a copy of its own."""
    return [read_bundle(file) for file, _ in files]


def load_scan(path: str) -> Scan:
    """Read a scan. A worker keeps the last unless it is large, since three stages ask for it."""
    key = path, *map(content_digest, image_files(path))
    if (scan := _last_scan.get(key)) is None:
        _last_scan.clear()
        scan = read_scan(path)
        if scan.image.data.nbytes > _LARGEST_KEPT_BYTES:
            return scan
        _last_scan[key] = scan
    return replace(scan, image=replace(scan.image, data=scan.image.data.copy("K")))


def load_evidence(
    box_file: str, atlas_files: Sequence[str], fusion_file: str, phases_file: str | None = None
) -> Evidence:
    """Read the input of the stages after fusion: the box, its atlases, their fusion and any 3GDB map."""
    box, fused = load_box(box_file), load(FusionResult, fusion_file)
    atlases = corrected(box, load_atlases(atlas_files), fused.settings)
    phases = load(Phases, phases_file).phases if phases_file else None
    return Evidence(box, atlases, fused.fusion, phases)


def load_corrector(library: Library) -> Corrector:
    """Return the corrector of a library that has one."""
    assert library.corrector is not None
    return replace(load(Corrector, library.path(library.corrector)), only_side=library.only_side)


def load_protocol(library: Library) -> Protocol | None:
    """Return how the library's tracings differ from the box network's outlines, if it has learned that."""
    return load(Protocol, library.path(library.protocol)) if library.protocol else None
