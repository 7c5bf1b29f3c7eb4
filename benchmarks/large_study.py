"""How `status`, `group` and re-runs grow from 200 finished participants to 2,000.

One synthetic scan is segmented, and its result is cloned with made-up volumes, in BIDS and as files
that share one name. The group page is then opened and sorted in Chromium, and the review page is
timed there. Needs the `test` extra.
"""

import argparse
import json
import os
import runpy
import shutil
import time
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from measuring import HIPPOFLOW, measure, print_table

from hippoflow.cli import participant
from hippoflow.cli.running import plan_run
from hippoflow.io.demo import write_synthetic_dataset
from hippoflow.io.files import file_digest
from hippoflow.io.norms.context import Context
from hippoflow.io.outputs.apply import claim_name
from hippoflow.io.outputs.identity import read_folding, write_folding
from hippoflow.io.outputs.names import ScanNames
from hippoflow.io.outputs.reading import find_results, read_record
from hippoflow.io.outputs.sources import Source, dataset_name
from hippoflow.io.tables import write_json, write_table
from hippoflow.pipelines.cohort import _fingerprint
from hippoflow.pipelines.engine.job_record import Record, load_record
from hippoflow.pipelines.group.table import build_rows
from hippoflow.report.review import write_review_page

ORIGINAL = "sub-01"
GROUP = ("group", "--group-column", "dx", "--covariates", "age", "sex", "--reference-group", "HC")
BROWSER = str(Path(__file__).parents[1] / "tests" / "browser.py")
SORT = """
const heading = $$("#scans button").find((button) => button.innerText.startsWith("Left, "));
heading.click();
const column = heading.parentElement.cellIndex;
return $$("#scans tbody tr").map((row) => Number(row.cells[column].dataset.value));
"""


def segment_original(folder: Path) -> None:
    write_synthetic_dataset(folder / "bids", folder / "truth", subjects=1)
    measure(*HIPPOFLOW, folder / "bids", folder / "out", "participant")


def clone_study(original: Path, folder: Path, count: int) -> None:
    """Large files are links. What names a participant or holds a volume is written anew."""
    shutil.rmtree(folder, ignore_errors=True)
    bids, out = folder / "bids", folder / "out"
    bids.mkdir(parents=True)
    shutil.copy(original / "bids" / "dataset_description.json", bids)
    parser = argparse.ArgumentParser()
    participant.add_arguments(parser)
    key = plan_run(parser.parse_args([str(bids), str(out), "participant"]), out)[1].key
    record = load_record(Record(original / "out", ORIGINAL).folder)
    dataset = dataset_name(bids)
    random, people, files = np.random.default_rng(0), [], []
    for number in range(count):
        subject, ill = f"sub-{number:05d}", number % 3 == 0
        age = random.uniform(55, 85)
        sex = ("female", "male")[number % 2]
        files.append(folder / "files" / f"p{number}" / "T1.nii.gz")
        clones = {
            bids / subject / "anat" / f"{subject}_T1w.nii.gz": ScanNames(
                out, f"{subject}/anat", subject
            ),
            files[-1]: ScanNames(folder / "lone", "", f"p{number}_T1"),
        }
        for scan, names in clones.items():
            scan.parent.mkdir(parents=True)
            scan.symlink_to(original / "bids" / ORIGINAL / "anat" / f"{ORIGINAL}_T1w.nii.gz")
            claim_name(names, Source.of(scan, dataset if names.subject else None))
            _clone_files(original / "out", names)
            if names.subject:
                write_json(names.context, Context(round(age, 1), sex).as_json())
            _vary_volumes(names, 1 - 0.12 * ill - 0.006 * (age - 70), random)
            copies = (_place(Path(name), names) for name in record["out_files"])
            digests = {str(one.relative_to(names.out_dir)): file_digest(one) for one in copies}
            Record(names.out_dir, names.prefix, _fingerprint(scan, names, key)).write(
                "done", out_files=digests, dropped={}
            )
        cells = {"dx": "AD" if ill else "HC", "age": round(age, 1), "sex": sex}
        people.append({"participant_id": subject, **cells})
    write_table(bids / "participants.tsv", people)
    (folder / "files.txt").write_text("\n".join(map(str, files)))


def _place(original: Path, names: ScanNames) -> Path:
    """Of the clone of one of the original's files."""
    folders = {"anat": names.folder, "figures": names.figures.parent}
    name = original.name.replace(ORIGINAL, names.prefix)
    return folders.get(original.parent.name, names.out_dir) / name


def _clone_files(original: Path, names: ScanNames) -> None:
    for path in (original / f"{ORIGINAL}.html", *(original / ORIGINAL).glob("*/*")):
        if (copy := _place(path, names)) == names.source:
            continue
        copy.parent.mkdir(parents=True, exist_ok=True)
        if copy == names.thumbnail:  # a browser would decode equal pictures only once
            copy.write_bytes(path.read_bytes() + names.prefix.encode())
        elif copy == names.folding:  # equal ones would be taken for one scan, filed twice
            signature = read_folding(ScanNames(original, f"{ORIGINAL}/anat", ORIGINAL))
            write_folding(copy, np.roll(signature, zlib.crc32(names.prefix.encode())))
        elif path.suffix in (".json", ".tsv"):
            copy.write_text(path.read_text().replace(ORIGINAL, names.prefix))
        else:
            os.link(path, copy)


def _vary_volumes(names: ScanNames, factor: float, random: np.random.Generator) -> None:
    sidecar, head = json.loads(names.sidecar.read_text()), random.normal(1, 0.08)
    factor *= head**0.6 * random.normal(1, 0.06)
    sides = {side: factor * random.normal(1, 0.025) for side in ("left", "right")}
    for name, size in sidecar["Volumes"].items():
        sidecar["Volumes"][name] = round(size * sides[name.partition("_")[0]], 2)
    sidecar["IntracranialVolume"] = round(sidecar["IntracranialVolume"] * head)
    sidecar["SourceChecksums"]["Voxels"] = names.prefix  # or all would count as one scan
    names.sidecar.write_text(json.dumps(sidecar, indent=2))
    figures = json.loads(names.figures.read_text())  # pictures are shown only with their result
    figures["Sidecar"] = {key: sidecar[key] for key in figures["Sidecar"]}
    names.figures.write_text(json.dumps(figures))


def core_seconds(folder: Path, repeats: int) -> dict[str, float]:
    bids, out = folder / "bids", folder / "out"
    commands = {
        "participant again": (bids, out, "participant"),
        "segment again": ("segment", "--file-list", folder / "files.txt", "-o", folder / "lone"),
        "status": ("status", out),
        "group": (bids, out, *GROUP),
    }
    return {
        name: min(measure(*HIPPOFLOW, *words).core_seconds for _ in range(repeats))
        for name, words in commands.items()
    }


def open_and_sort(page: Path, count: int) -> str:
    evaluate = runpy.run_path(BROWSER)["evaluate"]
    volumes = evaluate(page, SORT)
    if len(volumes) != count or volumes != sorted(volumes):
        raise SystemExit(f"{page} does not sort its {count} scans.")
    return f"The page of {page.stat().st_size / 1e6:.1f} MB opens, and sorts its {count} scans."


def time_review(out: Path) -> str:
    """Return what the review page adds to `group`, and how soon it shows a scan's slices."""
    records = [read_record(names) for names in find_results(out)]
    rows = build_rows(records, {}, include_failed=False)
    rows = [row | {"group": "HC", "misfiled": None} for row in rows]
    for path in out.glob("*/figures/*_review.js"):
        path.unlink()
    costs = []
    for _ in range(2):
        began = time.process_time()
        page = write_review_page(out, records, rows)
        costs.append(time.process_time() - began)
    pictures = sum(path.stat().st_size for path in out.glob("*/figures/*_review.js"))
    with runpy.run_path(BROWSER)["open_browser"]() as browser:
        waits = []
        for action in (partial(browser.open, page), partial(browser.press, "n")):
            began = time.perf_counter()
            action()
            browser.wait("document.querySelector('.tile')")
            browser.value("new Promise((on) => requestAnimationFrame(() => setTimeout(on)))")
            waits.append(time.perf_counter() - began)
    return (
        f"The review page of {page.stat().st_size / 1e6:.1f} MB shows its first scan in "
        f"{waits[0]:.2f} s, and the next in {waits[1]:.2f} s. It adds {costs[0]:.1f} core-seconds "
        f"and {pictures / 1e6:.0f} MB to the first `group`, and {costs[1]:.1f} to a later one."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the studies")
    parser.add_argument("--sizes", type=int, nargs=2, default=(200, 2000))
    parser.add_argument("--repeats", type=int, default=3, help="the best counts")
    args = parser.parse_args()
    inside = partial(Path, args.folder.absolute())
    segment_original(inside("original"))
    times = []
    for count in args.sizes:
        clone_study(inside("original"), inside(str(count)), count)
        times.append(core_seconds(inside(str(count)), args.repeats))
    few, many = times
    print_table(
        ["core-seconds", *args.sizes, "ratio"],
        [
            [name, f"{few[name]:.2f}", f"{many[name]:.2f}", f"{many[name] / few[name]:.1f}"]
            for name in few
        ],
    )
    print(open_and_sort(inside(str(args.sizes[1]), "out", "group.html"), args.sizes[1]))
    print(time_review(inside(str(args.sizes[1]), "out")))


if __name__ == "__main__":
    main()
