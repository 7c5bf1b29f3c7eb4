"""The tables of docs/accuracy.md and comparisons.md, from the real command on the real scans.

Usage: python benchmarks/accuracy.py FOLDER {methods,syn,maget,ablation,stages,builtin,decathlon} ...

FOLDER keeps the libraries, the cache and the results, so that tables share registrations.
"""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from central_slice import central_slice_dice
from measuring import (
    HIPPOFLOW,
    LABELS,
    Cost,
    data_folder,
    masks,
    measure,
    miccai_library,
    output,
    print_table,
    read_rows,
)
from scipy import stats

from hippoflow.nodes.measure.metrics import dice

METHODS = (
    "joint",
    "default",
    "3gdb-joint",
    "3gdb",
    "majority",
    "weighted",
    "staple",
    "crf",
    "crf-generative",
    "agdb",
    "gdb",
    "vsp",
    "hspf",
)
GREY, GLOBAL = "fusion.tissue_correction=grey", "reliability.blending=global"
ABLATIONS = {  # the paper's name: workflow, changes, the row that the paper tests it against
    "3GDB_Joint": ("3gdb-joint", [GREY], "ACM_Joint"),
    "ACM_Joint": ("3gdb-joint", [GREY, GLOBAL], "Multi-atlas_Joint"),
    "Multi-atlas_Joint": ("joint", [GREY], "Multi-atlas"),
    "3GDB": ("3gdb", [GREY], "ACM"),
    "ACM": ("3gdb", [GREY, GLOBAL], "Multi-atlas"),
    "Multi-atlas": ("weighted", [GREY], "Multi-atlas_NO"),
    "3GDB_NO": ("3gdb", [], "ACM_NO"),
    "ACM_NO": ("3gdb", [GLOBAL], "Multi-atlas_NO"),
    "3GDB_NO2": ("3gdb", ["refinement.tissue_weight=0"], "3GDB_NO"),
    "Multi-atlas_NO": ("weighted", [], None),
}
NO_NETWORK = "correction.network=false"
STAGES = {
    "joint label fusion": ("joint", []),
    "+ mirrored atlases, beta 1, alpha 0.1": (
        "default",
        ["refinement.method=none", "correction.enabled=false", NO_NETWORK],
    ),
    "+ 3GDB level set": ("default", ["correction.enabled=false", NO_NETWORK]),
    "+ corrector": ("default", [NO_NETWORK]),
    "+ box network (`default`)": ("default", []),
}


@dataclass(frozen=True)
class Scores:
    """For each target, left and right."""

    dice: np.ndarray
    central: np.ndarray
    volumes: np.ndarray
    cost: Cost

    def __str__(self) -> str:
        return f"{self.dice.mean():.4f} ± {self.dice.std(ddof=1):.3f}"


class Targets:
    """Runs on the ten MICCAI targets."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.work = folder, folder / "work"
        self.dataset = data_folder() / "miccai2012" / "targets"
        self.people = read_rows(self.dataset / "participants.tsv")
        self.subjects = [row["participant_id"] for row in self.people]

    def run(
        self,
        workflow: str,
        changes: list[str] | None = None,
        *,
        atlases: int | None = 15,
        timed: bool = False,
    ) -> Scores:
        """`atlases=None` is the built-in library. A `timed` run keeps only boxes and registrations."""
        out = self.folder / "results" / "_".join([workflow, str(atlases), *(changes or [])])
        if timed:
            for stale in (
                out,
                *(
                    self.work / "cache" / stage
                    for stage in ("fuse", "reliability", "refine", "correct", "consult")
                ),
            ):
                shutil.rmtree(stale, ignore_errors=True)
        options = ["--library", miccai_library(self.folder, self.work, atlases)] if atlases else []
        options += [f"--set={change}" for change in changes or []]
        cost = measure(
            *HIPPOFLOW,
            self.dataset,
            out,
            "participant",
            "--workflow",
            workflow,
            "-w",
            self.work,
            *options,
        )
        scores = [
            [
                (dice(*pair), central_slice_dice(*pair))
                for pair in masks(output(out, subject), subject)
            ]
            for subject in self.subjects
        ]
        rows = [read_rows(output(out, subject, "volumes.tsv"))[0] for subject in self.subjects]
        volumes = np.array([[float(row[f"{side}_mm3"]) for side in LABELS] for row in rows])
        return Scores(np.array(scores)[..., 0], np.array(scores)[..., 1], volumes, cost)

    def rescan_difference(self, scores: Scores) -> str:
        """Mean and largest absolute difference of one hippocampus between scan and rescan."""
        pairs = np.array(
            [
                (k, self.subjects.index(row["rescan_of"]))
                for k, row in enumerate(self.people)
                if row["rescan_of"] != "n/a"
            ]
        )
        first, second = scores.volumes[pairs[:, 0]], scores.volumes[pairs[:, 1]]
        share = 2 * np.abs(first - second) / (first + second)
        return f"{share.mean():.2%} (largest {share.max():.2%})"


def compare(one: Scores, other: Scores) -> list[str]:
    """The gain, the hippocampi that gained, and a two-sided paired t-test over scans."""
    gain = one.dice - other.dice
    return [
        f"{gain.mean():+.4f}",
        f"{(gain > 0).sum()}/{gain.size}",
        f"{stats.ttest_1samp(gain.mean(axis=1), 0).pvalue:.2g}",
    ]


def methods(targets: Targets) -> None:
    targets.run("default")  # so that every registration is cached
    found = {name: targets.run(name, timed=True) for name in METHODS}
    rows = [
        [
            f"`{name}`",
            one,
            f"{one.dice.min():.3f}",
            f"{one.central.mean():.4f}",
            f"{one.cost.core_seconds / len(one.dice):.1f}",
            f"{one.cost.core_seconds / found['joint'].cost.core_seconds:.2f}",
        ]
        for name, one in sorted(found.items(), key=lambda item: -item[1].dice.mean())
    ]
    print_table(["workflow", "Dice", "lowest", "central slice", "core-s a scan", "x `joint`"], rows)
    pairs = [
        ("3gdb-joint", "joint"),
        ("3gdb", "weighted"),
        ("crf", "weighted"),
        ("agdb", "weighted"),
        ("agdb", "gdb"),
        ("gdb", "vsp"),
    ]
    rows = [[f"`{a}`", f"`{b}`", *compare(found[a], found[b])] for a, b in pairs]
    rows.append(
        [
            "`hspf`",
            "its template",
            *compare(found["hspf"], targets.run("hspf", ["refinement.method=none"])),
        ]
    )
    print_table(["workflow", "against", "gain", "gained", "p"], rows)


def syn(targets: Targets) -> None:
    found = {
        "`joint --registration syn`": targets.run("joint", ["registration.method=syn"]),
        "`3gdb-paper`": targets.run("3gdb-paper"),
    }
    print_table(
        ["workflow", "Dice", "lowest"],
        [[name, one, f"{one.dice.min():.3f}"] for name, one in found.items()],
    )


def maget(targets: Targets) -> None:
    runs = [("majority", 3), ("maget", 3), ("majority", 8), ("maget", 8), ("majority", 15)]
    found = [targets.run(name, atlases=count) for name, count in runs]
    rows = [
        [
            f"`{name}`",
            count,
            one,
            f"{one.dice.mean() / found[-1].dice.mean() - 1:+.1%}",
            f"{one.cost.core_seconds / len(one.dice):.1f}",
        ]
        for (name, count), one in zip(runs, found, strict=True)
    ]
    print_table(
        ["workflow", "atlases", "Dice", "against `majority` with 15", "core-s a scan"], rows
    )


def ablation(targets: Targets) -> None:
    found = {
        name: targets.run(workflow, changes) for name, (workflow, changes, _) in ABLATIONS.items()
    }
    rows = [
        [
            name,
            found[name],
            other or "",
            *(compare(found[name], found[other]) if other else [""] * 3),
        ]
        for name, (_, _, other) in ABLATIONS.items()
    ]
    print_table(["the paper's row", "Dice", "against", "gain", "gained", "p"], rows)


def stages(targets: Targets) -> None:
    found = [targets.run(*run) for run in STAGES.values()]
    rows = [
        [
            name,
            one,
            f"{one.dice.min():.3f}",
            *(compare(one, found[k - 1]) if k else [""] * 3),
            targets.rescan_difference(one),
        ]
        for k, (name, one) in enumerate(zip(STAGES, found, strict=True))
    ]
    print_table(
        ["stage", "Dice", "lowest", "gain on the row above", "gained", "p", "scan-rescan volume"],
        rows,
    )


def builtin(targets: Targets) -> None:
    old = np.array([int(row["age"]) > 60 for row in targets.people])
    runs = {
        "`default`": ("default", []),
        "`joint`": ("joint", []),
        "`hspf`": ("hspf", []),
        "the template that `hspf` starts from": ("hspf", ["refinement.method=none"]),
    }
    found = {name: targets.run(*run, atlases=None) for name, run in runs.items()}
    rows = [
        [
            name,
            one,
            f"{one.dice[~old].mean():.4f}",
            " and ".join(f"{d:.4f}" for d in one.dice[old].mean(axis=1)),
            targets.rescan_difference(one),
        ]
        for name, one in found.items()
    ]
    print_table(["workflow", "Dice", "ages 20 to 54", "ages 68 and 83", "scan-rescan volume"], rows)
    raw_heads(targets.folder)


def raw_heads(folder: Path) -> None:
    """Agreement with hippodeep, a model and so a second opinion, on the heads of ds000011."""
    out = folder / "results" / "ds000011"
    measure(*HIPPOFLOW, data_folder() / "ds000011", out, "participant", "-w", folder / "work")
    distances, volumes, skulls = [], [], []
    for theirs in read_rows(data_folder() / "ds000011-hippodeep.tsv"):
        image = nib.load(output(out, theirs["participant_id"]))
        ours = read_rows(output(out, theirs["participant_id"], "volumes.tsv"))[0]
        skulls.append([float(row["icv_mm3"]) for row in (ours, theirs)])
        for side, (value, _) in LABELS.items():
            centre = nib.affines.apply_affine(
                image.affine, np.argwhere(np.asarray(image.dataobj) == value).mean(axis=0)
            )
            distances.append(
                np.linalg.norm(centre - [float(theirs[f"{side}_{axis}"]) for axis in "xyz"])
            )
            volumes.append([float(row[f"{side}_mm3"]) for row in (ours, theirs)])
    correlations = [f"{np.corrcoef(np.array(pairs).T)[0, 1]:.3f}" for pairs in (volumes, skulls)]
    print_table(
        ["centroids, mean", "largest", "volumes, r", "intracranial volume, r"],
        [[f"{np.mean(distances):.2f} mm", f"{max(distances):.2f} mm", *correlations]],
    )


def decathlon(targets: Targets) -> None:
    """Five folds. Each learns again from its own crops, so the library itself need learn nothing."""
    from hippoflow.io.library.sources import read_source
    from hippoflow.pipelines.engine.run import RunSettings
    from hippoflow.pipelines.library.build import build_library
    from hippoflow.pipelines.library.learning import LearningOptions

    library, out = targets.folder / "decathlon", targets.folder / "results" / "decathlon"
    source = read_source(data_folder() / "decathlon", scratch=targets.work)
    build_library(
        source,
        library,
        RunSettings(targets.work, targets.work),
        options=LearningOptions(calibrations=()),
    )
    command = [
        "crossval",
        library,
        "-o",
        out,
        "-w",
        targets.work,
        "--folds",
        5,
        "--workflow",
        "default",
        "joint",
    ]
    subprocess.run([*HIPPOFLOW, *map(str, command)], check=True)


if __name__ == "__main__":
    TABLES = {
        table.__name__: table
        for table in (methods, syn, maget, ablation, stages, builtin, decathlon)
    }
    if len(sys.argv) < 3 or not set(sys.argv[2:]) <= set(TABLES):
        raise SystemExit(__doc__)
    for table_name in sys.argv[2:]:
        TABLES[table_name](Targets(Path(sys.argv[1]).absolute()))
