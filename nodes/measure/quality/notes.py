"""What is unusual in the anatomy. It is said beside the verdict, and never changes it."""

from collections.abc import Iterator, Mapping

from hippoflow.nodes.core.types import Side
from hippoflow.nodes.measure.quality.rules import Measures

_SMALL, _LARGE = 0.8, 1.25
"""Of the usual volume. Healthy adults spread by about a tenth, once head size is allowed for."""
_UNEQUAL = 0.15
_MUCH_FLUID = 0.15


def anatomy_notes(sides: Mapping[Side, Measures]) -> tuple[str, ...]:
    """Return notes on small, large or unequal hippocampi, and on wide spaces of fluid round them."""
    return (*_sizes(sides), *_inequality(sides), *_fluid(sides))


def _sizes(sides: Mapping[Side, Measures]) -> Iterator[str]:
    for side, measures in sides.items():
        relative = measures.get("relative_volume", 1.0)
        if not _SMALL <= relative <= _LARGE:
            yield (
                f"the {side} hippocampus is {'small' if relative < 1 else 'large'}: "
                f"{measures['volume_mm3']:.0f} cubic mm, {relative:.0%} of the library's usual"
            )


def _inequality(sides: Mapping[Side, Measures]) -> Iterator[str]:
    if len(sides) == 2:
        (less, smaller), (more, larger) = sorted((m["volume_mm3"], s) for s, m in sides.items())
        if less < (1 - _UNEQUAL) * more:
            yield (
                f"the {smaller} hippocampus is {1 - less / more:.0%} smaller than the {larger}: "
                f"{less:.0f} against {more:.0f} cubic mm"
            )


def _fluid(sides: Mapping[Side, Measures]) -> Iterator[str]:
    wide = [side for side, measures in sides.items() if measures.get("fluid", 0) > _MUCH_FLUID]
    if wide:
        which = "both hippocampi" if len(wide) == 2 else f"the {wide[0]} hippocampus"
        yield f"much fluid surrounds {which}, as in atrophy"
