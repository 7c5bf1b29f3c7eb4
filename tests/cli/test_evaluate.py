import argparse
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from end_to_end import in_new_process
from image_formats import WRITERS, write_slicer

from hippoflow.cli import evaluate
from hippoflow.errors import DataError, MissingInputError, NoScanError
from hippoflow.io.evaluation.pairing import match_truth
from hippoflow.io.tables import read_table

RESULT = "_seg-hippocampus_dseg.nii.gz"


def save(path, left=(17, 17), right=(53, 53), shift=0, flipped=False):
    """Two bars of 10 slices in two halves. A shift of 2 leaves Dice 0.8, and 0.6 for a half."""
    data = np.zeros((12, 16, 6), np.uint8)
    for columns, (front, back) in ((slice(1, 4), left), (slice(8, 11), right)):
        data[columns, 1:6, 1:4], data[columns, 6:11, 1:4] = front, back
    image = nib.Nifti1Image(np.roll(data, shift, axis=1), np.diag([1, 1.5, 1, 1]))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    (image.as_reoriented([[0, -1], [2, 1], [1, 1]]) if flipped else image).to_filename(path)


def run(*arguments):
    parser = argparse.ArgumentParser()
    evaluate.add_arguments(parser)
    return evaluate.run(parser.parse_args(["out", *arguments]))


def summary():
    return {(row["part"], row["side"]): row for row in read_table("out/evaluation/summary.tsv")}


@pytest.fixture(autouse=True)
def in_a_folder_with_one_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(f"out/sub-01/anat/sub-01{RESULT}", shift=2)


def test_scores_are_written_and_a_truth_without_result_is_counted(capsys):
    for subject in ("01", "02"):
        save(f"truth/sub-{subject}_labels.nii.gz", (48, 48), (47, 47), flipped=True)
        save(f"truth/sub-{subject}_tissues.nii.gz", (1, 2), (2, 3))
    save(f"out/sub-03_T1w{RESULT}")
    assert run("truth", "--left", "48", "--right", "47") == 0
    both = summary()["whole", "both"]
    assert (both["n"], both["dice"], both["hausdorff_mm"]) == ("2", "0.8", "3.0")
    assert (both["n_missing"], both["dice_missing_as_zero"]) == ("2", "0.4")
    statuses = [row["status"] for row in read_table("out/evaluation/scores.tsv")]
    assert statuses == ["scored", "scored", "no result", "no result"]
    printed = capsys.readouterr().out
    assert "no result: sub-02" in printed and "no tracing: sub-03" in printed
    assert "Dice 0.400" in printed


def test_parts_are_compared_by_their_names():
    stem = "out/sub-01/anat/sub-01_seg-hippocampusParts_dseg"
    save(f"{stem}.nii.gz", (101, 102), (201, 202), shift=2)
    Path(f"{stem}.tsv").write_text("index\tname\n101\tLeft-head\n102\tLeft-tail\n")
    save("mine.nii", (1, 2), (3, 4))
    assert run("mine.nii", "--right", "3", "4") == 0
    assert {key: row["dice"] for key, row in summary().items()} == {
        ("whole", "right"): "0.8",
        ("head", "right"): "0.6",
        ("tail", "right"): "0.6",
    }


def test_one_bad_tracing_does_not_stop_the_rest(capsys):
    save(f"out/sub-02/anat/sub-02{RESULT}")
    save("truth/sub-01_dseg.nii", left=(53, 53), right=(17, 17))
    Path("truth/sub-02_dseg.nii").write_text("not an image")
    assert run("truth") == 1
    assert summary()["whole", "both"]["n_missing"] == "2"
    errors = capsys.readouterr().err
    assert "sub-02_dseg.nii is not a NIfTI" in errors and "swapped" in errors


def test_wrong_label_values_are_an_error_and_not_a_zero():
    save("truth/sub-01_labels.nii", (48, 48), (47, 47))
    with pytest.raises(DataError, match=r"it has 0, 47, 48.*--left"):
        run("truth")


@pytest.mark.parametrize(
    ("result", "truth"),
    [
        ("sub-02_T1w", "sub-02_labels.nii.gz"),
        ("sub-02/ses-a/anat/sub-02_ses-a_run-01", "sub-02/anat/sub-02_run-1_desc-manual_dseg.nii"),
        ("1000_T1w", "1000_labels.nii"),
        ("hippocampus_001_0000", "hippocampus_001.nii.gz"),
        ("scan [é]", "scan [é]-seg.nii"),
    ],
)
def test_names_are_matched_by_entities_or_stem(result, truth):
    save(f"out/{result}{RESULT}")
    save(f"truth/{truth}")
    (pairing,) = match_truth(Path("out"), Path("truth")).pairings
    assert pairing.result.dseg == Path(f"out/{result}{RESULT}")


@pytest.mark.parametrize(
    "text", ["Image;Labels\nraw\\sub-01_T1w.nii;t\\x.nii", "participant_id,labels\n01,t/x.nii"]
)
def test_table_pairs_any_names(text):
    Path("truth.csv").write_text(text)
    (pairing,) = match_truth(Path("out"), Path("truth.csv")).pairings
    assert (pairing.result.prefix, pairing.truth) == ("sub-01", Path("t/x.nii").absolute())


def test_doubtful_matches_are_refused():
    save("truth/sub-02_labels.nii")
    with pytest.raises(NoScanError):
        run("truth/sub-02_labels.nii")
    for number in (1, 2):
        save(f"out/sub-02/anat/sub-02_run-{number}{RESULT}")
    with pytest.raises(DataError, match="fits both"):
        run("truth")
    with pytest.raises(MissingInputError, match="holds no"):
        match_truth(Path("truth"), Path("truth"))


def bars(**values):
    save("bars.nii", **values)
    image = nib.load("bars.nii", mmap=False)
    return np.asarray(image.dataobj), image.affine


def dice(*arguments):
    assert run(*arguments) == 0
    rows = read_table("out/evaluation/scores.tsv")
    return {(row["part"], row["side"]): row["dice"] for row in rows}


BOTH = {("whole", "left"): "0.8", ("whole", "right"): "0.8"}


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, path, **__: Path(path).touch()
    )


@pytest.mark.parametrize("ending", [".nrrd", ".mha", ".mnc", ".mgz"])
def test_each_format_gives_the_same_dice(ending, no_plots):
    assert dice(str(WRITERS[ending](Path(f"mine{ending}"), *bars()))) == BOTH


@pytest.mark.parametrize(
    "name",
    [
        "sub-01_hemi-{}_dseg.nii",
        "sub-01_label-Hipp{}_mask.nii",
        "{}h.sub-01.nii",
        "sub-01_seg_{}.nii",
    ],
)
def test_a_tracing_may_be_one_file_a_side(name, no_plots):
    letters = "lr" if name.startswith("{") else "LR"
    save(f"truth/{name.format(letters[0])}", (1, 1), (0, 0))
    save(f"truth/{name.format(letters[1])}", (0, 0), (1, 1))
    assert dice("truth") == BOTH
    assert dice("truth", "--right", "1") == {("whole", "right"): "0.8"}


def test_one_value_for_both_sides_is_split_by_position(no_plots):
    save("mine.nii", (1, 1), (1, 1), flipped=True)
    assert dice("mine.nii") == dice("mine.nii", "--left", "1", "--right", "1") == BOTH
    assert dice("mine.nii", "--left", "1") == {("whole", "left"): "0.8"}
    save("mine.nii", (0, 0), (1, 1))
    assert dice("mine.nii") == {("whole", "right"): "0.8"}
    save("mine.nii", (1, 2), (1, 2))
    with pytest.raises(DataError, match="label 1 on both sides"):
        run("mine.nii", "--left", "1", "--right", "2")


def test_named_segments_meet_the_parts_of_the_same_name(no_plots):
    stem = "out/sub-01/anat/sub-01_seg-hippocampusParts_dseg"
    save(f"{stem}.nii.gz", (101, 102), (201, 202), shift=2)
    Path(f"{stem}.tsv").write_text("index\tname\n101\tLeft-Head\n102\tLeft-Tail\n")
    data, affine = bars(left=(1, 2), right=(3, 4))
    names = {4: "Hipp R tail", 2: "Hipp L tail", 1: "Hipp L head", 3: "Hipp R head"}
    masks = {name: data == value for value, name in names.items()} | {"Left lobe": data < 3}
    write_slicer(Path("truth/sub-01.seg.nrrd"), masks, affine, layered=True)
    parts = {(part, side): "0.6" for part in ("Head", "Tail") for side in ("left", "right")}
    assert dice("truth") == BOTH | parts


@pytest.mark.parametrize("identifier", ["1", "1.0", "001", "Sub-01", "sub-1"])
def test_an_id_matches_as_a_spreadsheet_leaves_it(identifier):
    save(f"out/sub-02/ses-01/anat/sub-02_ses-01{RESULT}")
    save(f"out/0003_T1w{RESULT}")
    Path("t.csv").write_text(
        f"participant_id,session_id,labels\n{identifier},,a.nii\n2,1,b.nii\n3,,c.nii"
    )
    pairings = match_truth(Path("out"), Path("t.csv")).pairings
    assert {one.result.prefix: one.truth.name for one in pairings} == {
        "sub-01": "a.nii",
        "sub-02_ses-01": "b.nii",
        "0003_T1w": "c.nii",
    }


def test_an_id_is_not_stretched_to_another_person():
    Path("t.csv").write_text("participant_id,labels\n1,a.nii\n01,b.nii")
    pairings = match_truth(Path("out"), Path("t.csv")).pairings
    assert [(one.scan, one.truth.name) for one in pairings if one.result] == [("sub-01", "b.nii")]
    save(f"out/sub-001/anat/sub-001{RESULT}")
    Path("t.csv").write_text("participant_id,labels\n1,a.nii")
    with pytest.raises(DataError, match="could be 001 or 01"):
        run("t.csv")


def test_any_name_is_matched_and_shown_in_an_ascii_locale():
    for stem in ("Zoe\u0308", os.fsdecode(b"Ren\xe9"), "Åsa"):
        save(f"out/{stem}{RESULT}", shift=2)
    save("Zoë.nii")
    save(os.fsdecode(b"Ren\xe9.nii"))
    Path("t.csv").write_text("labels\nZoë.nii\nRené.nii\n李.nii", "utf-8")
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    ended = in_new_process("evaluate", "out", "t.csv", env=os.environ | locale).succeeded()
    assert r"no result: \u674e" in ended.out and r"\xc5sa" in ended.out
    scores = {row["scan"]: row["dice"] for row in read_table("out/evaluation/scores.tsv")}
    assert scores == {"Zoë": "0.8", "René": "0.8", "李": "n/a"}


def test_a_tracing_of_another_session_is_not_taken_for_the_only_result():
    save(f"out/sub-02/ses-01/anat/sub-02_ses-01{RESULT}")
    Path("t.csv").write_text("Subject,Session,Labels\n1,,a.nii\n2,2,b.nii")
    matching = match_truth(Path("out"), Path("t.csv"))
    assert matching.without_truth == ["sub-02_ses-01"]
    Path("t.csv").write_text("Subject,Session,Labels\n")
    with pytest.raises(DataError, match="only its column names"):
        run("t.csv")
