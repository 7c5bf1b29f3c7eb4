"""A seeded state machine of what users do to an output folder, with a made-up segmentation.

Each library, release and scan gives its own volumes, so a number tells where it came from.
"""

import os
import random
import re
import shutil
from contextlib import contextmanager, suppress
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from hand_edits import labels, repaint
from synthetic_results import AFFINE, PROVENANCE, SHAPE, make_result

from hippoflow.errors import OutputError
from hippoflow.io.images.scans import read_grid
from hippoflow.io.measures import measure_result
from hippoflow.io.outputs.apply import settle, write_own_table
from hippoflow.io.outputs.checksums import scan_checksums
from hippoflow.io.outputs.derivatives import write_derivatives
from hippoflow.io.outputs.naming import name_files
from hippoflow.io.outputs.observe import observe
from hippoflow.io.outputs.reading import read_record
from hippoflow.io.outputs.reconcile import Fail, Segment
from hippoflow.io.outputs.volumes_table import write_volumes_table
from hippoflow.io.tables import read_table

SIDES = {"left": 17, "right": 53}


class Killed(BaseException):
    pass


@cache
def segmentation(library, release, version):
    return make_result(scale=0.8 + 0.031 * library + 0.073 * release + 0.0117 * version)


@contextmanager
def stopping(after, error):
    """After so many changes of the disk, none succeeds any more. A full disk still lets files go."""
    left = [after]

    def counted(act):
        def acting(*arguments, **keywords):
            left[0] -= 1
            if left[0] < 0:
                raise error
            return act(*arguments, **keywords)

        return acting

    with pytest.MonkeyPatch.context() as patch:
        if error is Killed:
            for name in ("replace", "link", "unlink"):
                patch.setattr(os, name, counted(getattr(os, name)))
        else:
            patch.setattr(os, "mkdir", counted(os.mkdir))
        yield


class Study:
    def __init__(self, folder, seed):
        self.random, self.folder, self.out = random.Random(seed), folder, folder / "out"
        self.scan, self.away = folder / "0/T1.nii", folder / "away.nii"
        self.library = self.release = self.version = 0
        self.versions = {}  # of the scan, by the checksum of its voxels
        self.work = {}  # the bytes of what the user saved and has not changed since, by their path
        self.adopted = set()  # those of edits in place
        self.drawn = {}  # for a side of the correction: the volume that it must have, and whence
        self.scan.parent.mkdir()
        self.replace_scan()
        self.run()

    def run(self):
        ((_, self.names),) = name_files([self.scan], self.out)
        assert self.names.prefix == "T1"
        settle(self.names, scan=self.scan)
        if not self.scan.exists():
            return
        provenance = PROVENANCE | {
            "Version": str(self.release),
            "Library": {"Name": str(self.library), "Checksum": f"sum{self.library}"},
            "Source": str(self.scan),
            "SourceChecksums": scan_checksums(self.scan),
        }
        settle(self.names, Segment(), self.scan)
        result = segmentation(self.library, self.release, self.version)
        write_derivatives(result, read_grid(self.scan), self.names, provenance=provenance)
        write_own_table(settle(self.names, scan=self.scan))

    def be_killed(self):
        with suppress(Killed), stopping(self.random.randrange(45), Killed):
            self.run()

    def fill_the_disk(self):
        before = read_record(self.names).result
        try:
            with stopping(self.random.randrange(14), OSError(28, "No space left on device")):
                self.run()
        except OutputError:
            failure = {"Node": "write", "Cause": "full", "Log": None}
            after = settle(self.names, Fail(failure, scan_at_fault=False), self.scan).result
            assert after or not before or self.versions[before.scan_voxels] != self.version

    def edit(self):
        """Erase some voxels of one side, in a copy of the automatic labels or in place."""
        names, record = self.names, settle(self.names)
        if record.result is None or not self.scan.exists() or self.is_replaced(record):
            return
        side, count = self.random.choice(list(SIDES)), self.random.randrange(5, 200)
        target = self.random.choice([names.dseg, names.manual_dseg])
        is_set_aside = target == names.dseg and names.manual_dseg.exists()
        is_new = not names.manual_dseg.exists() or not np.array_equal(
            labels(names.manual_dseg),
            repaint(names.dseg, self.folder / "x.nii", SIDES[side], 0, count),
        )
        if not is_new:
            return
        repaint(names.dseg, target, SIDES[side], 0, count)
        if not is_set_aside:
            self.work.pop(names.manual_dseg, None)
            size = record.result.volumes[f"{side}_mm3"] - count
            self.drawn = {side: (size, self.origin(record.result), self.version)}
        self.work[f"aside{len(self.work)}" if is_set_aside else names.manual_dseg] = (
            target.read_bytes()
        )

    def undo(self):
        settle(self.names)
        if self.names.manual_dseg.exists():
            self.names.manual_dseg.unlink()
            self.work.pop(self.names.manual_dseg)
            self.drawn = {}

    def upgrade(self):
        self.release = (self.release + 1) % 3

    def change_library(self):
        self.library = (self.library + 1) % 3

    def drop_or_get_scan(self):
        source, target = (self.scan, self.away) if self.scan.exists() else (self.away, self.scan)
        source.rename(target)

    def replace_scan(self):
        self.version = (self.version + 1) % 3
        self.away.unlink(missing_ok=True)
        nib.Nifti1Image(np.full(SHAPE, self.version, np.uint8), AFFINE).to_filename(self.scan)
        self.versions[scan_checksums(self.scan)["Voxels"]] = self.version

    def move_scan(self):
        """It is known at its new place by its content, so its result must be of that content."""
        record = read_record(self.names)
        if self.scan.exists() and record.result and not self.is_replaced(record):
            place = self.folder / str(int(self.scan.parent.name) + 1)
            self.scan = shutil.move(self.scan.parent, place) / self.scan.name
            self.run()

    def is_replaced(self, record):
        return self.versions[record.result.scan_voxels] != self.version

    def origin(self, result):
        return int(result.recipe.library), int(result.recipe.release)

    def contents(self):
        return {path: path.read_bytes() for path in self.out.rglob("*") if path.is_file()}

    def check(self):
        before = self.contents()
        read_record(self.names), observe(self.names, self.scan, thorough=True)
        assert self.contents() == before, "reading wrote"
        assert set(self.work.values()) <= set(before.values()), "work by hand was lost"

    def look(self):
        """As the group level does."""
        record = settle(self.names, scan=self.scan)
        if record.result is None:
            return
        (row,) = read_table(write_volumes_table(self.out))
        version = self.versions[record.result.scan_voxels]
        named = int(row["library"]), int(row["hippoflow_version"])
        is_unchanged = version == self.version or not self.scan.exists()
        for side in SIDES:
            size, origin, drawn_on = self.drawn.get(side, (None, None, None))
            if drawn_on != version or not is_unchanged:
                size = measure_result(segmentation(*named, version))[f"{side}_mm3"]
                origin = named
            assert float(row[f"{side}_mm3"]) == pytest.approx(size, abs=0.011)
            said = re.findall(r"(?:library|hippoflow) (\d)", row.get(f"{side}_started_from", ""))
            assert (tuple(map(int, said)) or named) == origin


ACTS = {
    Study.run: 4,
    Study.look: 3,
    Study.edit: 4,
    Study.be_killed: 3,
    Study.fill_the_disk: 1,
    Study.upgrade: 2,
    Study.change_library: 2,
    Study.undo: 1,
    Study.drop_or_get_scan: 1,
    Study.replace_scan: 1,
    Study.move_scan: 1,
}


@pytest.mark.parametrize("seed", range(int(os.environ.get("HIPPOFLOW_TEST_SEEDS", 6))))
def test_no_work_is_lost_and_each_number_is_of_the_library_and_release_beside_it(tmp_path, seed):
    study = Study(tmp_path, seed)
    for act in [*study.random.choices(list(ACTS), ACTS.values(), k=40), Study.run, Study.look]:
        print(act.__name__)
        act(study)
        study.check()
