"""Automatic quality control: whether a measurement can be trusted, why not, and its predicted Dice."""

from collections.abc import Mapping, Sequence

from hippoflow.nodes.core.types import Quality, Side, Verdict
from hippoflow.nodes.measure.quality.acquisition import contrast_agent, resolution_bias
from hippoflow.nodes.measure.quality.causes import Cause, causes
from hippoflow.nodes.measure.quality.notes import anatomy_notes
from hippoflow.nodes.measure.quality.prediction import Case, fit_dice, usual_measures
from hippoflow.nodes.measure.quality.rules import (
    BEYOND_VIEW,
    HEAD_RULES,
    TILT,
    Finding,
    Measures,
    Rule,
    findings,
    predicted_dice_rule,
    side_rules,
)
from hippoflow.nodes.measure.quality.weighting import PLAIN_T1, Weighting

USUAL_SIZE = 0.91
"""An adult brain's length over the template's."""

_MATCHES = ("edge_match", "local_match")
_MUCH_LARGER = 1.25
_MOSTLY_SEEN = 0.2
"""With more than this `beyond_view`, what else is measured of a side means little."""


def assess(
    head: Mapping[str, float],
    sides: Mapping[Side, Mapping[str, float]],
    reference: Sequence[Case],
    warnings: Sequence[str],
    stage_warnings: Sequence[str] = (),
    *,
    simulated: Sequence[Case] = (),
    knows_scanners: bool = True,
    agent: str | None = None,
    weighting: Weighting = PLAIN_T1,
) -> Quality:
    """Judge one scan. `head` is empty for a crop, and a rule whose measure is missing is passed over.

    `reference` and `simulated` hold the library's clean and degraded held-out cases, if it has any,
    and `knows_scanners` is whether its corrector was trained on other scanners. `agent` is what
    declares a contrast agent. The predicted Dice is that of the worse side. It was fitted on T1
    scans, so other contrasts get none.

    A known cause comes first, and what follows from it is left out: `stage_warnings` may follow from
    one, and `warnings`, which are about the file, never do.
    """
    corrected = all(measures.get("calibrated", 1) for measures in sides.values())
    usual, model = usual_measures(reference), fit_dice(reference, simulated, corrected=corrected)
    judged = {
        side: {
            **measures,
            **_against_library(measures, head, usual),
            **_against_twin(measures, [sides[other] for other in sides if other != side]),
            "predicted_dice": model.predict(measures),
        }
        for side, measures in sides.items()
    }
    both = list(judged.values())
    whole = {**head, **_asymmetry(both)}
    known = causes(whole, both, weighting)
    is_t1 = weighting.used == "T1w"
    found: list[Finding] = []
    if all(cause.explains is not None for cause in known):
        known += contrast_agent(both, agent)
        fluid = max(side.get("fluid", 0.0) for side in both)
        dice_rule = predicted_dice_rule(model.usual_dice, fluid, quoted=is_t1)
        found = _findings(whole, judged, known, side_rules(weighting.used), dice_rule)
        found += [("warn", text) for text in stage_warnings]
        if not (corrected and knows_scanners):
            bias = resolution_bias(both, usual, corrected=corrected)
            found += [(cause.verdict, cause.text) for cause in bias]
    found = [(cause.verdict, cause.text) for cause in known] + found
    doubts = (*weighting.disagreements(cropped=not head), *warnings, *weighting.cautions())
    found += [("warn", text) for text in doubts]
    verdicts = {verdict for verdict, _ in found}
    verdict: Verdict = "fail" if "fail" in verdicts else "warn" if found else "pass"
    measured = whole | {
        f"{side}_{key}": value
        for side, values in judged.items()
        for key, value in values.items()
        if is_t1 or key != "predicted_dice"
    }
    if not all(cause.understood for cause in known):
        measured["understood"] = 0.0
    in_view = all(BEYOND_VIEW.verdict(side.get("beyond_view", 0)) == "pass" for side in both)
    turned = TILT.verdict(head.get("tilt_degrees", 0)) == "fail"  # so the sides may be swapped
    return Quality(
        verdict,
        tuple(dict.fromkeys(text for _, text in found)),
        None if turned or not is_t1 else min(measures["predicted_dice"] for measures in both),
        measured,
        anatomy_notes(judged) if verdict != "fail" and in_view else (),
    )


def _findings(
    whole: Measures,
    sides: Mapping[Side, Measures],
    known: Sequence[Cause],
    rules: Sequence[Rule],
    dice_rule: Rule,
) -> list[Finding]:
    """The failures, then the warnings. A cause takes the place of a side's rules that only warn."""
    explained = {name for cause in known for name in cause.explains or ()}
    places: dict[Side | None, Measures] = {
        side: {"beyond_view": cut} if (cut := one.get("beyond_view", 0)) > _MOSTLY_SEEN else one
        for side, one in sides.items()
    }
    doubted = [side for side, one in sides.items() if dice_rule.is_broken(one)]
    head_rules = [rule for rule in HEAD_RULES if rule.measure not in explained]
    found = list(findings(head_rules, {None: whole}))
    for rule in (*rules, dice_rule):
        found += [
            finding
            for finding in findings([rule], places, doubted)
            if finding[0] == "fail" or rule.measure not in explained
        ]
    return sorted(found, key=lambda finding: finding[0] != "fail")


def _against_library(measures: Measures, head: Measures, usual: Measures) -> dict[str, float]:
    if not usual.get("volume_mm3"):
        return {}
    expected = usual["volume_mm3"] * (head.get("size", USUAL_SIZE) / USUAL_SIZE) ** 3
    return {"relative_volume": measures["volume_mm3"] / expected}


def _against_twin(own: Measures, others: Sequence[Measures]) -> dict[str, float]:
    """What tells a fault from disease: motion spoils both sides, and a diseased side is the smaller."""
    if not (others and {"ripple", *_MATCHES} <= own.keys()):
        return {}
    twin = others[0]
    ratio = min(own["volume_mm3"] / max(twin["volume_mm3"], 1), _MUCH_LARGER)
    return {
        "shared_ripple": min(one.get("scan_ripple", one["ripple"]) for one in (own, twin)),
        "match_gap": ratio**3 * max(sum(twin[name] - own[name] for name in _MATCHES), 0.0),
    }


def _asymmetry(sides: Sequence[Measures]) -> dict[str, float]:
    if len(sides) != 2:
        return {}
    left, right = (side["volume_mm3"] for side in sides)
    return {"asymmetry": 2 * abs(left - right) / max(left + right, 1)}
