"""The methods paragraph and the list of tools, for what really ran."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from hippoflow.nodes.methods import FUSIONS, REFINEMENTS

REFERENCES = {
    "3gdb": (
        "Zarpalas D, Gkontra P, Daras P, Maglaveras N. Gradient based reliability maps for ACM "
        "based segmentation of hippocampus. 2014."
    ),
    "joint": (
        "Wang H, Suh JW, Das SR, Pluta JB, Craige C, Yushkevich PA. Multi-atlas segmentation "
        "with joint label fusion. 2013."
    ),
    "agdb": (
        "Zarpalas D, Gkontra P, Daras P, Maglaveras N. Segmentation through a local and "
        "adaptive weighting scheme, for contour-based blending of image and prior information."
    ),
    "crf": "A label fusion method using conditional random fields with higher-order potentials.",
    "hspf": (
        "Safavian N, Batouli SAH, Oghabian MA. An automatic level set method for hippocampus "
        "segmentation in MR images. 2019."
    ),
    "maget": (
        "Pipitone J, Lerch JP, Friedel M, Voineskos A, Chakravarty M. Hippocampal segmentation "
        "with Multiple Automatically Generated Templates (MAGeT)."
    ),
    "staple": (
        "Warfield SK, Zou KH, Wells WM. Simultaneous truth and performance level estimation "
        "(STAPLE). 2004."
    ),
    "correction": (
        "Wang H, Das SR, Suh JW, et al. A learning-based wrapper method to correct systematic "
        "errors in automatic image segmentation. 2011."
    ),
    "template": (
        "Fonov V, Evans AC, McKinstry RC, Almli CR, Collins DL. Unbiased nonlinear average "
        "age-appropriate brain templates from birth to adulthood. 2009."
    ),
    "n4": "Tustison NJ, Avants BB, Cook PA, et al. N4ITK: improved N3 bias correction. 2010.",
    "atropos": (
        "Avants BB, Tustison NJ, Wu J, Cook PA, Gee JC. An open source multivariate framework "
        "for n-tissue segmentation with evaluation on public data. 2011."
    ),
    "bet": "Smith SM. Fast robust automated brain extraction. 2002.",
    "fast": (
        "Zhang Y, Brady M, Smith S. Segmentation of brain MR images through a hidden Markov "
        "random field model and the expectation-maximization algorithm. 2001."
    ),
    "syn": (
        "Avants BB, Epstein CL, Grossman M, Gee JC. Symmetric diffeomorphic image registration "
        "with cross-correlation. 2008."
    ),
    "greedy": (
        "Joshi S, Davis B, Jomier M, Gerig G. Unbiased diffeomorphic atlas construction for "
        "computational anatomy. 2004."
    ),
    "nipype": (
        "Gorgolewski K, Burns CD, Madison C, et al. Nipype: a flexible, lightweight and "
        "extensible neuroimaging data processing framework in Python. 2011."
    ),
}

_PREPARATION = {
    "builtin": (
        "The bias field was corrected with N4, and tissues were classified with Atropos.",
        "n4",
        "atropos",
    ),
    "fsl": (
        "The brain was extracted with FSL's BET; FAST corrected the bias field and classified "
        "tissues.",
        "bet",
        "fast",
    ),
    "fsl-stripped": ("FSL's FAST corrected the bias field and classified tissues.", "fast"),
    "cropped": (
        "The scan was a crop round one hippocampus; tissues were classified with Atropos.",
        "atropos",
    ),
}
_REGISTRATION = {
    "greedy": ("greedy diffeomorphic registration with local cross-correlation", "greedy"),
    "picsl": ("PICSL's greedy program with local cross-correlation", "greedy"),
    "syn": ("ANTs SyN with cross-correlation", "syn"),
}


def methods_paragraph(
    recipe: Mapping[str, Any],
    *,
    preparation: str,
    library: str,
    atlases: int,
    templates: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """Sentences, each with its references. `atlases` is how many served one hippocampus.

    With MAGeT's `templates`, as a sidecar has them, those that served are the templates'.
    """
    registration, source = _REGISTRATION[recipe["registration"]["method"]]
    fusion, refinement = (
        FUSIONS[recipe["fusion"]["method"]],
        REFINEMENTS[recipe["refinement"]["method"]],
    )
    aligned: list[tuple[str, ...]] = [
        (
            f"From the library '{library}', "
            f"{_were(templates['Atlases'] if templates else atlases, 'labelled ')} aligned to "
            f"each box {'of the templates ' if templates else ''}by {registration}.",
            source,
        )
    ]
    if templates:
        aligned += [
            (
                f"These templates were {len(templates['Scans'])} scans drawn at random from the "
                "cohort, and each kept the labelling of every atlas (MAGeT).",
                "maget",
            ),
            (
                "For each box to be segmented, the templates"
                f"{' of both sides' if recipe['templates']['mirrored'] else ''} were ranked by "
                f"cross-correlation, and the most similar {_were(atlases)} aligned in the same "
                "way.",
            ),
        ]
    sentences = [
        ("The hippocampus was segmented with hippoflow, a Nipype workflow.", "nipype"),
        _PREPARATION[preparation],
        (
            "A box round each hippocampus was found by registration to the symmetric MNI152 "
            "2009a template.",
            "template",
        ),
        *aligned,
        (fusion.text, *fusion.references),
        (refinement.text, *refinement.references),
    ]
    if recipe["correction"]["enabled"]:
        sentences.append(
            (
                "Systematic errors were corrected by perceptrons trained on the library, and "
                "volumes are sums of their probabilities.",
                "correction",
            )
        )
    return [
        {"Text": text, "References": [REFERENCES[key] for key in keys]}
        for text, *keys in sentences
        if text
    ]


def _were(count: int, kind: str = "") -> str:
    return f"{count} {kind}{'hippocampus was' if count == 1 else 'hippocampi were'}"


def tools_used(recipe: Mapping[str, Any], *, fsl: str | None) -> dict[str, str]:
    """Name and version of each tool that had a part in the result."""
    names = ["nipype", "nibabel", "numpy", "scipy", "numba"]
    if fsl is None or recipe["registration"]["method"] == "syn":
        names.append("antspyx")
    if recipe["registration"]["method"] == "picsl":
        names.append("picsl-greedy")
    if recipe["fusion"]["method"] == "staple":
        names.append("SimpleITK")
    return {name: version(name) for name in names} | ({"FSL": fsl} if fsl else {})
