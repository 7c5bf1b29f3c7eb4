"""Colours that pictures and pages share, as RGB. They stay distinct in colour blindness."""

Colour = tuple[int, int, int]

SIDE_COLOURS: dict[str, Colour] = {"left": (255, 176, 32), "right": (64, 196, 255)}
UNCERTAINTY_COLOUR: Colour = (255, 72, 136)
PHASE_COLOURS: dict[str, Colour] = {
    "gdbStrong": (255, 221, 51),
    "gdbWeak": (0, 184, 148),
    "gdbMissing": (140, 82, 255),
}
_PART_COLOURS: tuple[Colour, ...] = (
    (238, 119, 102),
    (102, 153, 238),
    (85, 187, 136),
    (221, 204, 85),
    (187, 119, 204),
    (119, 221, 238),
    (187, 187, 187),
)


def part_colour(index: int) -> Colour:
    """The colour of a part, counted from 0. They repeat after seven."""
    return _PART_COLOURS[index % len(_PART_COLOURS)]
