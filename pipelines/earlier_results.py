"""What a run does about the results that its output folder holds already."""

import logging
import shutil
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from hippoflow.io.files import atomic_path
from hippoflow.io.notes import some
from hippoflow.io.outputs.apply import settle
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reconcile import Segment
from hippoflow.io.outputs.retiring import RETIRED_FOLDER
from hippoflow.io.outputs.sources import is_absent
from hippoflow.io.outputs.volumes_table import VOLUMES_TABLE
from hippoflow.report.update import update_scan
from hippoflow.version import __version__

logger = logging.getLogger(__name__)


def review_results(scans: Sequence[tuple[Path, ScanNames]]) -> set[str]:
    """Adopt corrections, and say what is about to be replaced.

    Returns the names of the scans that are absent, and so keep the result that they have.
    """
    absent, other_release = {}, []
    for scan, names in scans:
        if not names.sidecar.exists():
            continue
        result = update_scan(names, scan).result
        if result and is_absent(scan):
            absent[names.prefix] = scan
        elif result and result.recipe.release != __version__:
            other_release.append((scan, names, str(result.recipe.release)))
    if absent:
        _announce_absent(list(absent.values()))
    if other_release:
        _announce_upgrade(scans[0][1].out_dir, Counter(release for *_, release in other_release))
    for scan, names, _ in other_release:  # now, while the logs still tell which scan it was
        settle(names, Segment(), scan)
    return set(absent)


def _announce_absent(scans: Sequence[Path]) -> None:
    logger.warning(
        "%s cannot be found or read. The earlier result is kept, with the options and release "
        "that made it. To segment again, check the path, or in a DataLad dataset use `datalad get`.",
        some(map(str, scans), most=5),
    )


def _announce_upgrade(out_dir: Path, releases: Counter[str]) -> None:
    total = releases.total()
    logger.warning(
        "%s in %s came from hippoflow %s, and will be replaced by %s. Volumes differ between "
        "releases, so do not mix them in one analysis. The old results are kept in %s. "
        "See docs/upgrading.md.",
        "1 result" if total == 1 else f"{total} results",
        out_dir,
        " and ".join(sorted(releases)),
        __version__,
        out_dir / RETIRED_FOLDER,
    )
    release = "".join(c for c in releases.most_common(1)[0][0] if c.isalnum() or c in ".+-")
    for name in ("group_volumes.tsv", VOLUMES_TABLE):
        copy = out_dir / RETIRED_FOLDER / f"{name}.{release}.old"
        if (out_dir / name).is_file() and not copy.exists():
            with atomic_path(copy) as temporary:
                shutil.copyfile(out_dir / name, temporary)
