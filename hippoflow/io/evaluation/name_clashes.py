"""Tell apart the results of files that share a name, such as `p1/T1.nii.gz` and `p2/T1.nii.gz`."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from hippoflow.io.images.imagefile import image_stem
from hippoflow.io.outputs.checksums import was_made_from
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.sources import Source, is_absent, read_source
from hippoflow.io.spelling import readable

logger = logging.getLogger(__name__)


class NameClashes:
    """The results outside BIDS, by the files that they were made from."""

    def __init__(self, results: Mapping[str, ScanNames], listed: Iterable[Path]) -> None:
        """`listed` are the scans that a table of tracings names."""
        self.results = results
        self.made_from: dict[str, dict[str, Source]] = {}
        for name, result in results.items():
            if not result.subject and (source := read_source(result)):
                self.made_from.setdefault(_stem(source.path), {})[name] = source
        self.by_folder: dict[str, dict[str, str]] = {}
        for stem, sources in self.made_from.items():
            for name, source in sources.items() if len(sources) > 1 else ():
                self.by_folder.setdefault(os.path.dirname(source.place), {})[name] = stem
        self.listed: dict[str, set[Path]] = {}
        for scan in listed:
            self.listed.setdefault(_stem(scan), set()).add(scan)

    def results_of(self, scan: Path) -> list[str] | None:
        """Those that were made from a listed scan, or from a copy. None if its name must tell."""
        sources, place = self.made_from.get(_stem(scan)), Source.of(scan).place
        if not sources:
            return None
        found = [name for name, source in sources.items() if source.place == place]
        if not found and not is_absent(scan):
            found = [name for name in sources if was_made_from(self.results[name], scan)]
        if found or len(sources) > 1 or len(self.listed[_stem(scan)]) > 1:
            return found
        if not is_absent(scan):
            (source,) = sources.values()
            logger.warning(
                "%s is paired by its name with the result of %s. Check that they are one scan.",
                scan,
                source.path,
            )
        return None

    def beside(self, tracing: Path) -> dict[str, str]:
        """The results whose names clash and whose scan is in the tracing's folder, and each scan's stem."""
        return self.by_folder.get(os.path.realpath(tracing.parent), {})


def _stem(scan: Path | str) -> str:
    return readable(image_stem(scan))
