"""What in the images themselves casts doubt on a measured change."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hippoflow.nodes.core.types import Side, Volume
from hippoflow.nodes.longitudinal.change import BLURRED_MM, VisitMeasure

_OTHER_PERSON_MM = 1.1
"""Two people's anatomy lies 1.7 mm apart or more, and one person's 0.8 mm after a loss of 25%."""
_TOO_BLURRED_MM = 0.8
"""Against voxels of 1 mm, slices of 2 mm read as a blur of 0.6 mm, and slices of 3 mm as 0.9."""
_GAMMA_RATIO = 1.25
_HEAD_SIZE_RATIO = 1.015
_SEEN = 0.8


def series_notes(
    names: Sequence[str],
    measures: Mapping[Side, Sequence[VisitMeasure]],
    head_sizes: Volume | None,
    people: Sequence[Sequence[int]] = (),
) -> list[str]:
    """Return a sentence for each doubt about a person's visits. All arguments are in the same order.

    `people` is from `people_by_anatomy`, where nothing better tells who is who.
    """
    if len(people) > 1:  # all else follows from that
        groups = " against ".join(", ".join(names[index] for index in one) for one in people)
        return [f"the visits may not be of the same person: the anatomy differs in {groups}"]
    return [*_appearance(names, measures), *_head_size(names, head_sizes)]


def people_by_anatomy(measures: Mapping[Side, Sequence[VisitMeasure]]) -> list[list[int]]:
    """Return the visits' positions in groups that are alike round the hippocampus, the largest first.

    Chains of close pairs join a group, so that slow change does not part it. Another contrast can.
    """
    distances = np.mean([[one.distances for one in side] for side in measures.values()], axis=0)
    joined = np.linalg.matrix_power(distances < _OTHER_PERSON_MM, len(distances))
    groups = [np.flatnonzero(row).tolist() for row in np.unique(joined, axis=0)[::-1]]
    return sorted(groups, key=len, reverse=True)


def too_blurred(measures: Mapping[Side, Sequence[VisitMeasure]]) -> dict[int, float]:
    """Return the blur in mm, by position, of each visit whose change cannot be trusted.

    Such blur may be that of thick slices that were resampled, which reads as a loss of some
    percent. The sharpest visit is never among these.
    """
    blurs = np.mean([[one.blur for one in side] for side in measures.values()], axis=0)
    return {
        index: float(blur)
        for index, blur in enumerate(blurs)
        if blur > _TOO_BLURRED_MM and index != blurs.argmin()
    }


def _appearance(
    names: Sequence[str], measures: Mapping[Side, Sequence[VisitMeasure]]
) -> Iterator[str]:
    by_visit = list(zip(*measures.values(), strict=True))
    for name, sides in zip(names, by_visit, strict=True):
        if (blur := np.mean([one.blur for one in sides])) > BLURRED_MM:
            yield f"{name} is blurred by {blur:.1f} mm against another visit (protocol or motion)"
        for side, one in zip(measures, sides, strict=True):
            if one.seen < _SEEN:
                yield f"{name} has data round only {one.seen:.0%} of the {side} hippocampus"
    gammas = np.mean([[one.gamma for one in sides] for sides in by_visit], axis=1)
    if gammas.max() > _GAMMA_RATIO * gammas.min():
        first, second = sorted([gammas.argmin(), gammas.argmax()])
        yield f"{names[first]} and {names[second]} differ in contrast, so the protocols may differ"


def _head_size(names: Sequence[str], sizes: Volume | None) -> Iterator[str]:
    if sizes is not None and (ratio := sizes.max() / sizes.min()) > _HEAD_SIZE_RATIO:
        largest, smallest = names[int(sizes.argmax())], names[int(sizes.argmin())]
        yield (
            f"the whole head or brain is {ratio - 1:.1%} larger in {largest} than in {smallest}, "
            "and if the scanner's scale is the cause, the change is off by as much"
        )
