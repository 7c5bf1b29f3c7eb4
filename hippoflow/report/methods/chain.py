"""The sentences on fusion, refinement, correction and volumes.

A method's own sentence is in `nodes.methods`. One whose parameters can change what it does also has
a function in `_DETAILS`.
"""

from collections.abc import Callable, Mapping
from typing import Any

from hippoflow.nodes.methods import FUSIONS, REFINEMENTS
from hippoflow.report.methods.atlases import DECATHLON
from hippoflow.report.methods.run import Run
from hippoflow.report.methods.wording import Sentences, listed, plural

Settings = Mapping[str, Any]

_REMOVED = {"grey": "outside the scan's grey matter", "brain": "in the scan's CSF"}


def fusion(run: Run) -> Sentences:
    """How the atlases' labels became one."""
    settings = run.recipe["fusion"]
    if removed := _REMOVED.get(settings["tissue_correction"]):
        yield (f"Labelled voxels that lay {removed} were removed from each atlas.",)
    voters = _voters(run)
    if voters < run.most_atlases:
        kept = plural(voters, "atlas", f"{voters} atlases")
        yield (f"Only the {kept} of the highest mutual information with the scan voted.",)
    if voters == 1:
        yield ("With one atlas, there was nothing to fuse.",)
        return
    # STAPLE cannot tell which of two is right, and averages them.
    name = "majority" if settings["method"] == "staple" and voters == 2 else settings["method"]
    yield FUSIONS[name].text, *FUSIONS[name].references
    if name in _DETAILS:
        yield from _DETAILS[name](settings, run)


def refinement(run: Run) -> Sentences:
    """The contour or cut that followed."""
    settings = run.recipe["refinement"]
    name = settings["method"]
    if name == "none" or (name == "crf" and _voters(run) == 1):  # one atlas disputes nothing
        return
    yield REFINEMENTS[name].text, *REFINEMENTS[name].references
    if name in _DETAILS:
        yield from _DETAILS[name](settings, run)


def correction(run: Run) -> Sentences:
    """The corrector, and whose data it learned from."""
    if not run.recipe["correction"]["enabled"]:
        return
    yield (
        "Systematic errors were corrected by multilayer perceptrons, trained on the tracings "
        "behind the library and on simulated variants of their scans.",
        "correction",
    )
    if run.scanners:
        yield (
            f"The variants included {run.scanners} from simulated scanners, with other contrasts, "
            "resolutions and noise.",
        )
    if run.pretrained:
        yield f"The perceptrons had been pre-trained on {DECATHLON}.", "decathlon"


def second_opinion(run: Run) -> Sentences:
    """What the box network added, and what a volume is."""
    settings = run.recipe["correction"]
    if settings.get("network"):
        yield (
            "A small convolutional network, trained on synthetic and real scans, marked the "
            "temporal horn and the choroid plexus. Both were kept out of the hippocampus, of which "
            "the largest piece was kept.",
        )
    if run.network_drew:
        yield (
            "The network's own outline, adapted to the library's protocol, was averaged with the "
            "atlases'.",
        )
    if settings["enabled"]:
        yield ("Volumes are sums of the corrected probabilities.",)
    else:
        yield ("Volumes are those of the labelled voxels.",)


def _voters(run: Run) -> int:
    return min(run.most_atlases, run.recipe["fusion"].get("atlases", run.most_atlases))


def _weighted(settings: Settings, run: Run) -> Sentences:
    if settings["power"] != 1:
        yield (f"The weights were raised to the power {settings['power']:g}.",)


def _logodds(settings: Settings, run: Run) -> Sentences:
    yield from _weighted(settings, run)
    if settings["window"]:
        yield (f"They were local, in a Gaussian window of sigma {settings['window']:g} mm.",)


def _level_set(settings: Settings, run: Run) -> Sentences:
    """A term with no weight is absent, and one whose floor is 1 is deaf to the map."""
    floors = {
        "edge": 0,
        "region": settings["region_floor"],
        "tissue": settings["region_floor"],
        "prior": settings["prior_floor"],
    }
    weights = {term: settings[f"{term}_weight"] for term in floors}
    weights["region"] += settings["appearance_weight"]
    local = run.recipe["reliability"]["blending"] == "local"
    steered = [term for term in floors if weights[term] and local and floors[term] < 1]
    even = [term for term in floors if weights[term] and term not in steered]
    if steered:
        yield (
            f"A three-phase gradient reliability map (3GDB) set the local weight of its "
            f"{_terms(steered)}.",
        )
    if even:
        yield (f"Its {_terms(even)} had the same weight everywhere.",)


def _terms(names: list[str]) -> str:
    return f"{listed(names)} {plural(len(names), 'term', 'terms')}"


def _crf(settings: Settings, run: Run) -> Sentences:
    model = {"knn": "k-nearest-neighbour", "generative": "Gaussian"}.get(settings["appearance"])
    potentials = {
        "label prior": settings["prior_weight"],
        f"{model} appearance": model and settings["appearance_weight"],
        "surface": settings["smoothness"],
        "flux": settings["flux_weight"],
        "higher-order": settings["clique_weight"],
    }
    if used := [name for name, weight in potentials.items() if weight]:
        yield (f"It had {listed(used)} potentials.",)


def _boundary_map(settings: Settings, run: Run) -> Sentences:
    if not settings["image_share"]:
        yield ("The image's share was set to zero.",)


def _shape_prior(settings: Settings, run: Run) -> Sentences:
    if settings["shape_weight"]:
        model = "the mean and principal components of the atlases' shapes"
        yield (f"It was held by {plural(run.most_atlases, 'the shape of the atlas', model)}.",)


_DETAILS: dict[str, Callable[[Settings, Run], Sentences]] = {
    "weighted": _weighted,
    "logodds": _logodds,
    "3gdb": _level_set,
    "crf": _crf,
    "agdb": _boundary_map,
    "gdb": _boundary_map,
    "vsp": _shape_prior,
}
