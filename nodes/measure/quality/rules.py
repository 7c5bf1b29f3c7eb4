"""The limits at which a measure earns a warning or a failure, and what is then said."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hippoflow.nodes.core.types import Contrast, Side, Verdict
from hippoflow.nodes.measure.quality.box_measures import THIRDS

Measures = Mapping[str, float]
Finding = tuple[Verdict, str]

NEVER = math.inf


@dataclass(frozen=True)
class Rule:
    """A measure is too high if `fail` lies above `warn`, and too low if it lies below."""

    measure: str
    warn: float
    fail: float
    text: str
    """It may hold `{value}`, and for a side's measure `{where}`."""
    hint: float | None = None
    """Beyond this milder limit the measure is named only to explain a low predicted Dice."""

    def excess(self, value: float) -> float:
        """Larger is worse."""
        return value if self.fail > self.warn else -value

    def verdict(self, value: float) -> Verdict:
        if self.excess(value) <= self.excess(self.warn):
            return "pass"
        return "warn" if self.excess(value) <= self.excess(self.fail) else "fail"

    def is_broken(self, measures: Measures, *, doubted: bool = False) -> bool:
        limit = self.hint if doubted and self.hint is not None else self.warn
        return self.excess(measures.get(self.measure, limit)) > self.excess(limit)


TEMPLATE_MATCH = Rule(
    "template_match",
    0.65,
    0.58,
    "the brain does not match the template: check the contrast and the header's orientation",
)
TILT = Rule(
    "tilt_degrees",
    55,
    70,
    "the head lies {value:.0f} degrees from what its header says, so left and right are in doubt",
)
COVERAGE = Rule(
    "brain_coverage",
    0.85,
    -NEVER,
    "the scan shows only {value:.0%} of the brain, so there is no intracranial volume",
)
HEAD_RULES = (
    TEMPLATE_MATCH,
    TILT,
    Rule(
        "stretch",
        1.35,
        1.45,
        "the brain is out of proportion: part of it is missing, or the voxel sizes are wrong",
    ),
    Rule("size", 0.62, -NEVER, "the brain is as small as an infant's: check the voxel sizes"),
    Rule("size", 1.1, NEVER, "the brain is larger than an adult's: check the voxel sizes"),
    COVERAGE,
)

CONTRAST = Rule("contrast", 0.18, 0.11, "grey and white matter lack a T1's contrast {where}")

BEYOND_VIEW = Rule(
    "beyond_view", 0.01, 0.05, "the field of view cuts off {value:.0%} of the hippocampus {where}"
)
_BLURRED = "the scan is blurred {where}, as from thick slices or smoothing"
_DISPUTED = "the atlases and the network disagree {where}: look at the THIRD of the hippocampus"

# The predicted Dice judges the faults that a library simulated. These catch the others, so they warn
# only beyond the reach of age and atrophy.
SIDE_RULES = (
    BEYOND_VIEW,
    Rule(
        "voxel_mm", 2.2, 3.5, "the slices are {value:.1f} mm thick, too thick to trust the volumes"
    ),
    CONTRAST,
    Rule("noise", 0.22, 0.5, "the scan is noisy {where}", hint=0.15),
    Rule(
        "shared_ripple",
        0.185,
        0.30,
        "white matter is uneven {where}, as from motion or ghosting",
        hint=0.16,
    ),
    Rule("ripple", 0.26, NEVER, "white matter is far from the template's {where}"),
    Rule("sharpness", 0.09, 0.05, _BLURRED, hint=0.125),
    Rule("relative_sharpness", -0.7, -NEVER, _BLURRED),
    Rule("box_match", 0.70, 0.60, "the anatomy is unlike the template's {where}", hint=0.76),
    Rule("blank", 0.10, NEVER, "{value:.0%} of the hippocampus's place is masked out {where}"),
    Rule("local_match", 0.70, 0.50, "part of the hippocampus was not recognised {where}"),
    *(
        Rule(f"second_opinion_{third}", 0.6, -NEVER, _DISPUTED.replace("THIRD", third), hint=0.8)
        for third in THIRDS
    ),
    Rule("islands", 0.05, 0.25, "{value:.0%} of the outline lay apart {where}, and was left out"),
    Rule("match_gap", 0.14, NEVER, "the outline {where} may take in a scar or a lesion"),
    Rule("white_matter", 0.35, 0.22, "white matter is missing {where}, as after surgery"),
    Rule("white_matter", 1.4, NEVER, "grey matter is as bright as white {where}, as from clipping"),
    Rule("warp_mm", 5.0, 9.0, "the template was bent by {value:.1f} mm to fit {where}", hint=4.0),
    Rule("volume_mm3", 800, 400, "only {value:.0f} cubic mm of hippocampus were found {where}"),
    Rule("relative_volume", 1.5, 2.0, "the outline holds {value:.0%} of the usual volume {where}"),
)

_Limits = dict[str, tuple[float, float] | None]
_SYNTHESISED: _Limits = {"contrast": None, "voxel_mm": (1.6, 7.0), "shared_ripple": (0.16, 0.3)}
LIMITS: dict[Contrast, _Limits] = {
    "T1w": {},
    "T2w": _SYNTHESISED | {"noise": (0.12, 0.3), "sharpness": (0.15, -NEVER)},
    "FLAIR": _SYNTHESISED | {"noise": (0.18, 0.35), "sharpness": (0.18, -NEVER)},
    "PDw": _SYNTHESISED | {"noise": (0.18, 0.35), "sharpness": (0.18, -NEVER)},
}
"""Where a contrast warns and fails, if not as in `SIDE_RULES`. None means that a rule does not apply."""


def side_rules(contrast: Contrast) -> list[Rule]:
    """Return the rules for one hippocampus, with the limits of a contrast."""
    own = LIMITS[contrast]
    return [
        replace(rule, warn=limits[0], fail=limits[1], hint=None)
        if (limits := own.get(rule.measure))
        else rule
        for rule in SIDE_RULES
        if own.get(rule.measure, rule) is not None
    ]


_POOR_DICE, _HOPELESS_DICE = 0.75, 0.6
_FLUID, _WORRYING_LOSS = (0.05, 0.13, 0.16), (0.05, 0.12, 0.15)
"""From a young brain to an atrophied one. A thin hippocampus in fluid has a lower Dice even where its
outline is right, so it may lose more."""


def predicted_dice_rule(usual_dice: float, fluid: float, *, quoted: bool = True) -> Rule:
    """Return the limits for a library that is expected to reach `usual_dice` on a good scan.

    A prediction that would flatter is not `quoted`, though a low one still tells of a fault.
    """
    warn = max(_POOR_DICE, usual_dice - float(np.interp(fluid, _FLUID, _WORRYING_LOSS)))
    text = (
        "the predicted Dice is {value:.3f} {where}" if quoted else "the outline is unsure {where}"
    )
    return Rule("predicted_dice", warn, _HOPELESS_DICE, text)


def findings(
    rules: Iterable[Rule], places: Mapping[Side | None, Measures], doubted: Collection[Side] = ()
) -> Iterator[Finding]:
    """Yield a verdict and a sentence for each broken rule; for each side, if it quotes a value.

    On the `doubted` sides the rules' hints apply.
    """
    for rule in rules:
        broken = {
            place: measures[rule.measure]
            for place, measures in places.items()
            if rule.is_broken(measures, doubted=place in doubted)
        }
        said = {f"on the {place}": value for place, value in broken.items()}
        if len(said) > 1 and not ("{value" in rule.text and "{where}" in rule.text):
            said = {"on both sides": max(said.values(), key=rule.excess)}
        for where, value in said.items():
            verdict: Verdict = "fail" if rule.verdict(value) == "fail" else "warn"
            yield verdict, rule.text.format(value=value, where=where)
