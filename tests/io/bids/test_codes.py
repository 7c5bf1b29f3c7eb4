import pytest

from hippoflow.io.bids.codes import Cell, decode


def decoded(column, texts, **entry):
    """Each value, `_` for a gap, and a `!` after those that a warning names."""
    found = decode(column, [Cell(text, entry) for text in texts.split()])
    return " ".join((text or "_") + ("!" if warning else "") for text, warning in found)


@pytest.mark.parametrize(
    ("column", "texts", "expected"),
    [
        ("mmse", "28 17 -999 -9999 -99 999 9999.0 99 -1 -4 -9", "28 17" + " _!" * 9),
        ("cdr", "0 0.5 1 -1", "0 0.5 1 _!"),
        ("iq", "88 99 120 999", "88 99 120 _!"),
        ("weight", "61 80 99", "61 80 99!"),
        ("amygdala", "870 999 1500 -999 9999", "870 999! 1500 _! _!"),
        ("change", "-2.5 -1 -4 3 -999", "-2.5 -1 -4 3 _!"),
        ("shift", "-350 -999 1200", "-350 -999! 1200"),
        ("arm", "-1 1 1", "-1! 1 1"),
        ("dx", "AD HC -999 -1 unknown . 2", "AD HC _! _! _! _! 2"),
        ("age", "70 0 -1 121 999 99 0.5", "70 _! _! _! _! 99! 0.5"),
        ("age_months", "130 840 999 0", "130 840 _! _!"),
        ("sex", "M male F 1 2", "M male F _! _!"),
        ("sex", "1 2 1 2 9", "1 2 1 2 _!"),
        ("site", "1 2 9 #DIV/0!", "1 2 9 _!"),
    ],
)
def test_codes_are_gaps_and_doubts_are_named(column, texts, expected):
    assert decoded(column, texts) == expected


def test_levels_say_what_a_number_means():
    levels = {"1": "Male", "2": {"Description": "female"}, "3": "Unknown"}
    assert decoded("sex", "M 1 2 3 4", Levels=levels) == "M Male female _! _!"
    assert decoded("dx", "AD 1 2", Levels={"1": "AD", "2": "HC"}) == "AD AD 2"
    assert decoded("dose", "-1 2 5 -999", Levels={"-1": "lower", "-999": "lost"}) == "-1 2 5 _!"
