"""Finding the images that `--sample` names in the session of each scan."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoflow.errors import UsageError
from hippoflow.io.bids.entities import comparable, parse_entities
from hippoflow.io.bids.near_misses import SCAN_NAME
from hippoflow.io.bids.scans import BidsScan
from hippoflow.io.files import reading
from hippoflow.io.images.imagefile import open_image
from hippoflow.io.notes import some
from hippoflow.io.outputs.sources import is_absent
from hippoflow.io.samples import SampleSource, check_names

_QUERY = re.compile(r"(?:([^=]*)=)?((?:[a-z]+-[a-zA-Z0-9+]+_)*([a-zA-Z0-9]+))")


@dataclass(frozen=True)
class SampleQuery:
    """One value of `--sample`: `SUFFIX`, or in full `NAME=key-value_SUFFIX`."""

    name: str
    ending: str
    """The suffix, after any entities that the file's name must have too."""

    def matches(self, file: str) -> bool:
        """Return whether a file has the suffix and entities. A phase image must be asked for."""
        parts = SCAN_NAME.fullmatch(file)
        if not parts or parts["suffix"] != self.ending.rpartition("_")[2]:
            return False
        own, wanted = ({"part": "mag"} | parse_entities(s) for s in (parts["prefix"], self.ending))
        return all(
            key in own and comparable(key, own[key]) == comparable(key, value)
            for key, value in wanted.items()
        )


def parse_queries(texts: Sequence[str]) -> list[SampleQuery]:
    """Return what `--sample` asks for at the participant level."""
    queries = []
    for text in texts:
        if not (found := _QUERY.fullmatch(text)):
            raise UsageError(
                f"--sample {text} is not the suffix of a BIDS file. Write it as FLAIR, or with a "
                "name and entities as FDG=trc-FDG_pet. Only `hippoflow segment` takes a file."
            )
        queries.append(SampleQuery(found[3] if found[1] is None else found[1], found[2]))
    check_names(query.name for query in queries)
    return queries


def session_sources(
    scan: BidsScan, queries: Sequence[SampleQuery], *, aligned: bool
) -> list[SampleSource]:
    """Return each query's one image, from any datatype folder of a scan's session.

    Where none or several match, the source says so. A file that is no 3D image is an error.
    """
    files, sources = _session_files(scan.path.parents[1]) if queries else [], []
    for query in queries:
        found, cause = [path for path in files if query.matches(path.name)], None
        if len(found) > 1:
            cause = (
                f"matches {len(found)} files ({some(path.name for path in found)}): choose one by "
                f"its entities, as in --sample {query.name}=run-1_{query.ending.rpartition('_')[2]}"
            )
        elif not found:
            cause = f"is missing: the session has no *_{query.ending}.nii[.gz]"
        elif not is_absent(scan.path):  # which keeps its earlier result
            open_image(found[0])
        sources.append(SampleSource(query.name, None if cause else found[0], aligned, cause))
    return sources


def _session_files(session: Path) -> list[Path]:
    with reading(session):
        folders = [session / name for name in sorted(os.listdir(session))]
        return [
            folder / name
            for folder in folders
            if folder.is_dir() and not folder.name.startswith((".", "ses-"))
            for name in sorted(os.listdir(folder))
        ]
