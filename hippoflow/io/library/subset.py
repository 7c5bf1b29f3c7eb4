"""A passing view of some of a library's atlases, which costs no copy of them."""

from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path

from hippoflow.io.files import file_digest
from hippoflow.io.library.manifest import MANIFEST, Library, Member, open_library
from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.io.tables import read_json, write_json


def write_subset(library: Library, folder: Path, *, without: Collection[str]) -> Library:
    """Write a library that links to the atlases of the other groups, without anything that was learned."""
    kept = [index for index, entry in enumerate(library.entries) if entry.group not in without]
    entries = [library.entries[index] for index in kept]
    for entry in entries:
        (folder / entry.file).parent.mkdir(parents=True, exist_ok=True)
        (folder / entry.file).symlink_to(library.folder / entry.file)
    signatures = folder / "signatures.npz"
    stack = read_bundle(library.path(library.signatures))["signatures"]
    write_bundle(signatures, {"signatures": stack[kept]})
    changes = {
        "entries": [asdict(entry) for entry in entries],
        "signatures": asdict(Member(signatures.name, file_digest(signatures))),
        "corrector": None,
        "protocol": None,
        "calibrations": {},
        "accuracy": {},
        "notes": [],
        "origin": asdict(replace(library.origin, pretrained=False)),
    }
    write_json(folder / MANIFEST, read_json(library.folder / MANIFEST) | changes)
    return open_library(folder)
