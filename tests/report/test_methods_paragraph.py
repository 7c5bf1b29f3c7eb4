"""The paragraph changes with what ran, and claims nothing that did not."""

import json
import re
import shutil
from dataclasses import replace

import pytest
from synthetic_results import bids_names, make_grid, write_scan

from hippoflow.io.library.listings import _credit
from hippoflow.io.library.manifest import open_library
from hippoflow.io.outputs.names import LongNames
from hippoflow.io.outputs.reading import visit_key
from hippoflow.io.outputs.records import FORMAT_VERSION
from hippoflow.io.tables import write_json
from hippoflow.nodes.methods import FUSIONS, REFINEMENTS, SOLVERS
from hippoflow.pipelines.recipe import complete
from hippoflow.pipelines.workflows import read_workflows, workflow_settings
from hippoflow.report.methods import (
    REFERENCES,
    Run,
    describe_run,
    stored_paragraph,
    tools_used,
)
from hippoflow.report.participant import write_participant_report
from hippoflow.version import __version__

BOTH = {"left": 12, "right": 12}


def run_of(*overrides, workflow="default", **facts):
    recipe = complete(workflow_settings(workflow, overrides=overrides))
    thresholds = dict.fromkeys(BOTH, False)
    return replace(Run("9.9", recipe, "builtin", "lab", BOTH, atropos=thresholds), **facts)


def text_of(paragraph):
    return " ".join(sentence["Text"] for sentence in paragraph)


def said(*overrides, **facts):
    return text_of(describe_run(run_of(*overrides, **facts)))


def cited(*overrides, **facts):
    paragraph = describe_run(run_of(*overrides, **facts))
    used = {reference for sentence in paragraph for reference in sentence["References"]}
    return {key for key, reference in REFERENCES.items() if reference in used}


def test_no_two_workflows_share_a_paragraph_and_none_promises_a_diffeomorphism():
    relays = {"Scans": ["a", "b", "c"], "Atlases": 2}
    texts = [
        said(workflow=name, relays=relays if name == "maget" else {}) for name in read_workflows()
    ]
    assert len(set(texts)) == len(texts) >= 15
    assert not any("diffeomorphic" in text for text in texts)


@pytest.mark.parametrize(
    ("workflow", "override", "gone", "new"),
    [
        ("default", "reliability.blending=global", "3GDB", "Its edge, region, tissue and prior terms had"),
        ("default", "refinement.region_floor=1", "of its edge, region", "Its region and tissue terms had"),
        ("default", "refinement.prior_floor=1", "and prior", "Its prior term had the same"),
        ("default", "refinement.tissue_weight=0", "tissue and", "edge, region and prior terms"),
        ("default", "refinement.method=none", "level set", "perceptrons"),
        ("default", "atlases.mirrored=false", "either side", "mirrored only for a side"),
        ("default", "correction.enabled=false", "perceptrons", "labelled voxels"),
        ("default", "registration.start=affine", "their warps", "their affine fits"),
        ("default", "registration.iterations=[0,0]", "greedy", "to the template alone"),
        ("default", "registration.method=syn", "greedy", "SyN"),
        ("3gdb-paper", "fusion.tissue_correction=none", "were removed from", "joint label"),
        ("3gdb-paper", "fusion.tissue_correction=brain", "grey matter", "in the scan's CSF"),
        ("crf", "refinement.clique_weight=0", "higher-order", "surface and flux potentials"),
        ("crf", "refinement.appearance=none", "appearance", "label prior, surface"),
        ("crf", "fusion.atlases=1", "minimum cut", "Only the atlas of the highest"),
        ("staple", "fusion.atlases=2", "STAPLE", "majority vote"),
        ("vsp", "refinement.shape_weight=0", "principal components", "Chan-Vese"),
    ],
)  # fmt: skip
def test_a_parameter_that_changes_the_method_changes_the_words(workflow, override, gone, new):
    assert gone in said(workflow=workflow)
    after = said(override, workflow=workflow)
    assert gone not in after and new in after


def test_atropos_is_named_only_where_it_ran():
    asked = "preprocess.tissues=atropos"
    assert "Atropos" not in said(asked) and "atropos" not in cited(asked)
    assert "with Atropos." in said(asked, atropos={"left": True, "right": True})
    assert "Atropos on the right" in said(asked, atropos={"left": False, "right": True})


def test_each_preparation_cites_its_own_tools():
    tools = {"bet", "fast", "n4", "polynomial", "synthseg"}

    def used(bias, preparation="builtin"):
        recipe = run_of().recipe
        recipe["preprocess"]["bias"] = bias
        return cited(recipe=recipe, preparation=preparation) & tools

    assert used("polynomial") == {"synthseg", "polynomial"}
    assert used("n4") == {"synthseg", "n4"}
    assert used("n4", "fsl") == {"synthseg", "bet", "fast"}
    assert used("n4", "fsl-stripped") == {"synthseg", "fast"}
    assert used("n4", "cropped") == set()


def test_ants_is_listed_only_if_a_part_of_it_was_asked_for():
    def listed(*overrides, bias="polynomial", fsl=None, cropped=False):
        recipe = run_of(*overrides).recipe
        recipe["preprocess"]["bias"] = bias
        return "antspyx" in tools_used(recipe, fsl=fsl, cropped=cropped)

    assert listed(bias="n4") and listed("preprocess.tissues=atropos", cropped=True)
    assert listed("registration.method=syn", fsl="6.0")
    assert not (listed() or listed(bias="n4", cropped=True) or listed(bias="n4", fsl="6.0"))


def test_the_decathlon_is_credited_wherever_its_data_had_a_part():
    fetched = {"name": "Hippocampus", "reference": " Vanderbilt University Medical Center"}
    for facts in (
        {"library": "built-in", "credit": open_library().credit},
        {"credit": _credit(fetched, tuple(fetched))},
        {"pretrained": True},
    ):
        assert "CC BY-SA 4.0" in said(**facts) and "decathlon" in cited(**facts)
    assert "decathlon" not in cited() | cited(workflow="joint", pretrained=True)
    assert "the library 'lab' (Our lab; CC0)." in said(credit="Our lab; CC0.")


def test_simulated_scanners_are_named_only_for_a_corrector_that_met_them():
    assert "120 from simulated scanners" in said(scanners=120)
    assert "scanners" not in said() + said(workflow="joint", scanners=120)


def test_the_counts_are_of_the_atlases_that_served():
    assert "11 (left) and 12 (right) labelled" in said(atlases={"left": 11, "right": 12})
    alone = said(workflow="joint", atlases={"left": 1})
    assert "1 labelled hippocampus was" in alone and "joint label fusion" not in alone


def test_the_intracranial_volume_is_described_only_where_there_is_one():
    assert "Intracranial" not in said()
    assert "inner skull" in said(intracranial="skull")
    assert "was estimated" in said(intracranial="affine")


def test_every_method_cites_references_that_exist_and_journals_have_a_year():
    methods = [*SOLVERS.values(), *FUSIONS.values(), *REFINEMENTS.values()]
    assert {key for method in methods for key in method.references} <= set(REFERENCES)
    undated = {key for key, text in REFERENCES.items() if not re.search(r"\. \d{4}[;.]", text)}
    assert undated == {"agdb", "crf"}


def test_a_real_sidecar_describes_its_own_run(demo):
    path = next(demo.rglob("*seg-hippocampus_dseg.json"))
    sidecar = json.loads(path.read_text())
    text = text_of(sidecar["Methods"])
    for phrase in (f"hippoflow {__version__}", "built-in library", "9 labelled", "thresholds"):
        assert phrase in text
    assert "Atropos" not in text and "Intracranial volume" in text


def test_a_result_of_the_first_release_is_described_as_it_ran_then(released, tmp_path):
    out = shutil.copytree(released / "derivatives", tmp_path / "out", copy_function=shutil.copyfile)
    out.chmod(0o755)
    path = out / "sub-01/anat/sub-01_seg-hippocampus_dseg.json"
    before = path.read_bytes()
    page = write_participant_report(out, "sub-01").read_text()
    text = text_of(stored_paragraph(json.loads(before)))
    for phrase in ("hippoflow 0.1.0", "corrected with N4", "Atropos", "tissue terms had the same"):
        assert phrase in text and phrase in page
    for phrase in ("convolutional", "polynomial", "inner skull", "diffeomorphic"):
        assert phrase not in text
    assert path.read_bytes() == before


@pytest.mark.parametrize("version", ["0.1.0", "7.0"])
def test_a_paragraph_that_cannot_be_bettered_is_shown_as_stored(version):
    stored = [{"Text": "As it was.", "References": []}]
    assert stored_paragraph({"Version": version, "Methods": stored}) == stored


def test_a_correction_by_hand_is_told_after_the_automatic_steps():
    stored = {"Methods": [{"Text": "Fused.", "References": []}]}
    assert text_of(stored_paragraph(stored | {"Manual": False})) == "Fused."
    assert "Fused. The labels were then corrected" in text_of(
        stored_paragraph(stored | {"Manual": True})
    )


@pytest.mark.parametrize("holds", [True, False])
def test_the_page_tells_of_the_visits_while_their_result_holds(tmp_path, holds):
    names = bids_names(tmp_path, "01", "a")
    write_scan(names, make_grid(tmp_path))
    key = visit_key(json.loads(names.sidecar.read_text())) if holds else "another"
    visit = {"Name": names.prefix, "Folder": names.relative_folder.as_posix(), "Result": key}
    record = {
        "Volumes": {"left_long_mm3": 3000},
        "Notes": [],
        "Visits": [visit],
        "Methods": "By their mean.",
    }
    write_json(LongNames(names).sidecar, {"FormatVersion": FORMAT_VERSION, **record})
    page = write_participant_report(tmp_path, "01").read_text()
    assert ("visits together. By their mean." in page) == holds


def test_a_synthetic_t1_is_owned_up_to():
    assert "From the FLAIR scan, a T1-weighted image" in said(contrast="FLAIR")
    assert "synthesised" not in said()
