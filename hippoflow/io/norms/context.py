"""What a run is told about a scan that the image does not show. None of it changes an outline."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hippoflow.io.ages import read_age
from hippoflow.io.bids.codes import category
from hippoflow.io.norms.calibration import Calibration, parse_calibration
from hippoflow.nodes.statistics.curves import Sex

FORMAT_VERSION = 1
_SEXES: dict[str, Sex] = {"male": "male", "female": "female"}


@dataclass(frozen=True)
class Context:
    """The person's age at the scan and sex, the order of their sessions, and a site's calibration."""

    years: float | None = None
    sex: Sex | None = None
    sessions: tuple[str, ...] = ()
    """Empty unless there are several."""
    calibration: Calibration | None = None

    def as_json(self) -> dict[str, Any]:
        """Return what `parse_context` reads."""
        return {
            "FormatVersion": FORMAT_VERSION,
            "Age": self.years,
            "Sex": self.sex,
            "Sessions": list(self.sessions),
            "Calibration": self.calibration and self.calibration.as_json(),
        }


def parse_context(stored: Mapping[str, Any]) -> Context:
    """Return a stored context, or raise one of `MALFORMED`."""
    if stored["FormatVersion"] != FORMAT_VERSION:
        raise ValueError("The context is of another format.")
    return Context(
        read_years(stored["Age"]),
        read_sex(stored["Sex"]),
        tuple(map(str, stored["Sessions"])),
        parse_calibration(stored["Calibration"]) if stored["Calibration"] else None,
    )


def read_years(value: object) -> float | None:
    """Return the age in a number or text, such as 71 or `071Y`, or None if it holds none."""
    age = read_age(str(value))
    return age and round(age.years, 3)


def read_sex(value: object) -> Sex | None:
    """Return the sex that a text such as `F` or `Male` names, or None if it names neither."""
    return _SEXES.get(category("sex", str(value)))
