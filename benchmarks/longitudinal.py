"""How well does `--longitudinal` measure change, and at what cost? For docs/longitudinal.md.

MICCAI's rescan pairs are for reporting. Tune with `--simulated`, whose pairs are made from atlases.
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import degradations as spoil
import known_change
import nibabel as nib
import numpy as np
import trials
from degradations import Traced
from measuring import HIPPOFLOW, data_folder, measure, print_table, read_rows

import hippoflow
from hippoflow.interfaces.longitudinal import VisitMeasures
from hippoflow.io.library.manifest import open_library
from hippoflow.io.longitudinal.visits import Visit
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.store.codec import load
from hippoflow.io.tables import read_json
from hippoflow.nodes.core.types import SIDES, Volume
from hippoflow.pipelines.engine.run import RunSettings, node_outputs
from hippoflow.pipelines.longitudinal.graph import init_person_wf
from hippoflow.pipelines.recipe import complete
from hippoflow.pipelines.workflows import workflow_settings

LOSSES = (0.01, 0.03, 0.10)
SPOILERS: dict[str, Callable[[Traced], Traced]] = {
    "blur of 0.7 mm": partial(known_change.blurred, sigma=0.7),
    "gamma 0.6": partial(known_change.with_gamma, gamma=0.6),
}
OTHER_PROTOCOLS: dict[str, Callable[[Traced], Traced]] = {
    "2 mm axial slices": partial(spoil.thick_slices, count=2),
    "3 mm axial slices": partial(spoil.thick_slices, count=3),
    "3 mm slices, resampled to 1 mm": partial(spoil.thick_slices, count=3, hidden=True),
    "a contrast agent": known_change.with_agent,
}


@dataclass(frozen=True)
class Pair:
    """A scan and a rescan of one person."""

    number: int
    people: tuple[str, str]
    """The same atlas twice stands for two simulated visits."""
    folder: Path

    def scan(self) -> Path:
        return self._file("scan", lambda: self._traced(0))

    def rescan(self, name: str = "rescan", alter: Callable[[Traced], Traced] | None = None) -> Path:
        return self._file(name, lambda: alter(self._traced(1)) if alter else self._traced(1))

    def kind(self, loss: float) -> str:
        """In turn, so that three pairs have every kind of loss at every size."""
        kinds = list(known_change.LOSSES)
        return kinds[(self.number + LOSSES.index(loss)) % len(kinds)]

    def after_loss(self, loss: float) -> Path:
        kind = self.kind(loss)
        return self.rescan(f"{kind} {loss}", partial(known_change.with_loss, loss=loss, kind=kind))

    def _traced(self, visit: int) -> Traced:
        case = trials.miccai(self.people[visit])
        simulated = self.people[0] == self.people[1]
        return known_change.rescanned(case, 2 * self.number + visit) if simulated else case

    def _file(self, name: str, make: Callable[[], Traced]) -> Path:
        path = self.folder / f"{self.people[0]} {name}.nii".replace(" ", "_")
        if not path.exists():
            nib.save(trials.as_nifti(make().scan), path)
        return path


class Benchmark:
    """Each part prints a table. A change is in percent, and of one hippocampus."""

    def __init__(self, library: Path | None, pairs: Sequence[Pair], work: Path) -> None:
        self.library, self.pairs, self.work = library, pairs, work

    def ratio(self, first: Path, second: Path) -> Volume:
        """Of the second visit's volume to the first's on each side, by the command's own graph."""
        atlases = open_library(self.library)
        graph = init_person_wf(
            visits=[Visit(scan, ScanNames(self.work, "", scan.stem)) for scan in (first, second)],
            library=atlases,
            recipe=complete(workflow_settings("default"), atlases),
        )
        graph.remove_nodes([graph.get_node(name) for name in ("write", "heads", "outputnode")])
        outputs = node_outputs(graph, RunSettings(self.work, self.work, plugin="Linear"))
        sides = [load(VisitMeasures, outputs[f"measure_{side}"]["out_file"]) for side in SIDES]
        return np.array(
            [one.visits["1"].volumes.sum() / one.visits["0"].volumes.sum() for one in sides]
        )

    def unchanged(self, pair: Pair) -> Volume:
        return self.ratio(pair.scan(), pair.rescan())

    def rescans(self) -> None:
        changes = {"--longitudinal": [self.unchanged(pair) for pair in self.pairs]}
        changes["segmented apart"] = [
            self._alone(pair.rescan()) / self._alone(pair.scan()) for pair in self.pairs
        ]
        _print_changes("rescan", changes)

    def losses(self) -> None:
        """The change that the pair shows without the loss is taken off."""
        rows = []
        for loss in LOSSES:
            for pair in self.pairs:
                found = 1 - self.ratio(pair.scan(), pair.after_loss(loss)) / self.unchanged(pair)
                shares = (f"{share:.3f}" for share in found / loss)
                rows.append([f"{loss:.0%}", pair.kind(loss), pair.people[0], *shares])
        print_table(["loss", "kind", "person", "recovered, left", "recovered, right"], rows)

    def consistency(self) -> None:
        """A is the scan, and B and C are the rescan after losses of 3% and 10%."""
        swapped, chained = [], []
        for pair in self.pairs:
            a, b, c = pair.scan(), pair.after_loss(0.03), pair.after_loss(0.10)
            swapped.append(self.ratio(a, c) * self.ratio(c, a))
            chained.append(self.ratio(a, b) * self.ratio(b, c) / self.ratio(a, c))
        _print_changes("round trip", {"A to C to A": swapped, "A to B to C to A": chained})

    def appearance(self, spoilers: dict[str, Callable[[Traced], Traced]] = SPOILERS) -> None:
        changes = {
            name: [self.ratio(pair.scan(), pair.rescan(name, alter)) for pair in self.pairs]
            for name, alter in spoilers.items()
        }
        _print_changes("the rescan has", changes)

    def protocols(self) -> None:
        """What the fit reads, even where the command would give no change."""
        self.appearance(OTHER_PROTOCOLS)

    def cost(self) -> None:
        """Whole commands on a raw head, each with an empty cache."""
        head = trials.in_ras(trials.scan_file("sub-01"))
        scans = [self.work / f"visit{number}.nii.gz" for number in range(10)]
        for seed, path in enumerate(scans):
            if not path.exists():
                nib.save(trials.as_nifti(known_change.repositioned(head, seed)), path)
        costs = {1: self._core_seconds(scans[:1])}
        costs |= {count: self._core_seconds(scans[:count], "--longitudinal") for count in (2, 10)}
        rows = []
        for index, name in enumerate(("the whole command", "its stages alone")):
            lone, two, ten = (seconds[index] for seconds in costs.values())
            figures = (lone, two / 2 / lone, ten / 10 / lone, ten / two)
            rows.append([name, *(f"{figure:.2f}" for figure in figures)])
        print_table(
            ["of", "a lone scan, core-s", "a visit of 2, in those", "of 10", "10 visits over 2"],
            rows,
        )

    def _alone(self, scan: Path) -> Volume:
        volumes = hippoflow.segment(scan, self.library, work_dir=self.work).volumes
        return np.array([volumes[f"{side}_mm3"] for side in SIDES])

    def _core_seconds(self, scans: Sequence[Path], *options: object) -> tuple[float, float]:
        """Of the command, and of its stages, which leaves out the start of Python and Nipype."""
        if self.library:
            options += ("--library", self.library)
        with TemporaryDirectory(dir=self.work) as out:
            command = (*HIPPOFLOW, "segment", *scans, "-o", out, "--nprocs", 1, *options)
            whole = measure(*command).core_seconds
            records = map(read_json, Path(out).glob("logs/scans/*/status.json"))
            return whole, sum(sum(record["core_seconds"].values()) for record in records)


def _print_changes(title: str, ratios: dict[str, list[Volume]]) -> None:
    rows = []
    for name, values in ratios.items():
        changes = 100 * (np.ravel(values) - 1)
        sizes = (f"{size:.3f}" for size in (np.abs(changes).mean(), np.abs(changes).max()))
        both = f"{np.abs(changes.reshape(-1, 2).mean(axis=1)).mean():.3f}"
        rows.append([name, *sizes, both, " ".join(f"{change:+.2f}" for change in changes)])
    print_table(
        [
            title,
            "mean absolute change, %",
            "largest",
            "of the two sides' mean",
            "each, left then right",
        ],
        rows,
    )


def _people(simulated: bool) -> list[tuple[str, str]]:
    if simulated:
        return [(person, person) for person in trials.miccai_people(targets=False)[::5]]
    rows = read_rows(data_folder() / "miccai2012" / "targets" / "participants.tsv")
    return [(row["rescan_of"], row["participant_id"]) for row in rows if row["rescan_of"] != "n/a"]


def main() -> None:
    parts = ["rescans", "losses", "consistency", "appearance", "protocols", "cost"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="keeps the scans that are made, and the cache")
    parser.add_argument("--library", type=Path, help="default: the built-in one")
    parser.add_argument("--simulated", action="store_true", help="pairs made from the atlases")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    work = options.work.absolute()
    work.mkdir(parents=True, exist_ok=True)
    pairs = [Pair(number, two, work) for number, two in enumerate(_people(options.simulated))]
    benchmark = Benchmark(options.library, pairs, work)
    for part in options.only:
        getattr(benchmark, part)()


if __name__ == "__main__":
    main()
