import pytest

from hippoflow.io.ages import age_column, read_age, years_in_unit


@pytest.mark.parametrize(
    ("text", "years", "exact"),
    [
        *(
            (text, 71, True)
            for text in (
                "71",
                "071Y",
                "71 yrs",
                "71 y.o.",
                "71yo",
                "7.1E+01",
                "\uff17\uff11",
                "71 years old",
            )
        ),
        *(
            (text, 71.5, True)
            for text in ("71,5", "71y 6m", "P71Y6M", "858M", "71 years, 6 months")
        ),
        *((text, 22.5, False) for text in ("20-25", "20 \N{EN DASH} 25", "20 to 25 years")),
        *((text, 89, False) for text in ("89", "89.0", "089Y", "1068M", "89+", ">89", "≥ 89")),
        ("90", 90, False),
        ("89.5", 89.5, True),
        ("93", 93, True),
        ("006W", 42 / 365.25, True),
    ],
)
def test_ages_are_read(text, years, exact):
    age = read_age(text)
    assert (age.years, age.exact) == (pytest.approx(years), exact)


@pytest.mark.parametrize(
    "text",
    ["", "adult", "999", "999M", "0", "000Y", "121", "-1", "1950", "25-20", "Oct-15", "7/10"],
)
def test_what_is_no_age_is_not_made_one(text):
    assert read_age(text) is None


def test_column_and_its_unit_are_recognised():
    assert age_column(["stage", "age_at_onset", "Age at scan", "AGE"]) == "AGE"
    assert age_column(["stage", "age_at_onset", "age_group", "Age at scan"]) == "Age at scan"
    assert years_in_unit("age_months") == years_in_unit("age", "Months") == 1 / 12
    assert years_in_unit("age") == years_in_unit("Age (years)") == 1
