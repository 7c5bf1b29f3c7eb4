"""The sentences on the head: finding it, the bias field, the boxes, tissues and the skull."""

from hippoflow.report.methods.run import Run, asks_for_atropos, bias_method
from hippoflow.report.methods.wording import Sentences

_TEMPLATE = "symmetric MNI152 2009a template"
_BIAS = {
    "polynomial": (
        "The bias field was fitted as a polynomial by expectation maximisation, and removed.",
        "polynomial",
    ),
    "n4": ("The bias field was fitted as a polynomial, refined with N4, and removed.", "n4"),
    "n4-alone": ("The bias field was corrected with N4.", "n4"),
}
_FSL = {
    "fsl": (
        "The brain was extracted with FSL's BET; FAST corrected the bias field and classified "
        "tissues.",
        "bet",
        "fast",
    ),
    "fsl-stripped": ("FSL's FAST corrected the bias field and classified tissues.", "fast"),
}
_INTRACRANIAL = {
    "skull": (
        "Intracranial volume was measured to the inner skull, as traced by a second network "
        "trained on such synthetic scans."
    ),
    "affine": (
        "Intracranial volume was estimated from the scale of the template's affine fit to the "
        "brain."
    ),
}


def locating(run: Run) -> Sentences:
    """How the template was brought to the scan, and the bias field removed."""
    if run.preparation == "cropped":
        yield (
            f"The scan, a crop round one hippocampus, was registered to the {_TEMPLATE}.",
            "template",
        )
        return
    bias = bias_method(run.recipe)
    if bias != "n4-alone":  # that release had no network
        yield (
            "A small convolutional network, trained on synthetic scans made from SynthSeg's label "
            "maps, proposed the position of the head.",
            "synthseg",
        )
    yield f"The {_TEMPLATE} was fitted to the brain by an affine transform.", "template"
    yield _FSL.get(run.preparation) or _BIAS[bias]
    yield ("A box round each hippocampus was cut out and warped to the template.",)


def synthesis(run: Run) -> Sentences:
    """That a scan of another contrast was turned into a T1."""
    if run.contrast != "T1w":
        yield (
            f"From the {run.contrast} scan, a T1-weighted image of each hippocampus was synthesised "
            "by a small convolutional network, and all later steps used that image.",
        )


def tissues(run: Run) -> Sentences:
    """Atropos is skipped in a box with too little of a tissue, so what it did is read, not assumed."""
    if run.preparation in _FSL:
        return
    if run.atropos is None and asks_for_atropos(run.recipe):
        yield (
            "Tissues were classified with Atropos, or by intensity thresholds where a box held too "
            "little of one tissue.",
            "atropos",
        )
        return
    fitted = [side for side, done in (run.atropos or {}).items() if done]
    if not fitted:
        yield ("Tissues were classified by intensity thresholds.",)
    elif len(fitted) == len(run.atlases):
        yield "Tissues were classified with Atropos.", "atropos"
    else:
        yield (
            f"Tissues were classified with Atropos on the {fitted[0]}, and by intensity thresholds "
            "on the other side.",
            "atropos",
        )


def intracranial(run: Run) -> Sentences:
    """How the intracranial volume was found, where there is one."""
    if run.intracranial:
        yield (_INTRACRANIAL[run.intracranial],)
