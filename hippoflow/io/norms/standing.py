"""Who gets a centile, and what it is. Tables, pages and `hippoflow.segment` all ask here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hippoflow.io.norms.calibration import Method
from hippoflow.io.norms.context import Context
from hippoflow.nodes.statistics.centiles import Level, Measured
from hippoflow.nodes.statistics.curves import ADULT_YEARS, ICV_MM3, QUANTITIES
from hippoflow.nodes.statistics.derived import LIMIT_95

_UNITS = {name: "percent" if name == "asymmetry" else "mm3" for name in QUANTITIES}
_CALIBRATE = "run the group level with --reference-group, and give its file to --calibration"


@dataclass(frozen=True)
class Standing:
    """Where one scan lies on the published curves."""

    centiles: Mapping[str, float] = field(default_factory=dict)
    """In percent, of `left`, `right`, `asymmetry`, `left_horn` and `right_horn`."""
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The centiles of each value's own 95% limits, where its error is known."""
    missing_because: str | None = None
    """Why there are no centiles."""
    level: Level | None = None
    measured: Measured | None = None

    @property
    def columns(self) -> dict[str, Any]:
        """Its cells in a table, where no centile is rounded to 0 or 100."""
        row: dict[str, Any] = {f"{name}_norm_centile": None for name in QUANTITIES}
        for name, centile in self.centiles.items():
            row[f"{name}_norm_centile"] = min(max(round(centile, 2), 0.01), 99.99)
        source = self.level and self.level.source
        return row | {"norm_level": source, "no_centile_because": self.missing_because}


def standing_of(
    values: Mapping[str, Any], context: Context, method: Method, own: Level | None
) -> Standing:
    """Return the standing of a scan with these columns.

    The context's calibration sets the level, or else `own`, which came with the scan's library.
    """
    calibration = context.calibration
    level = calibration.level if calibration else own
    if isinstance(one := measured_of(values, context), str):
        return Standing(missing_because=one)
    if calibration and (unlike := calibration.method.unlike(method)):
        return Standing(missing_because=f"the calibration is for {unlike}")
    if level is None:
        return Standing(missing_because=_no_level(method))
    known = [name for name in one.values if name in level.offsets]
    return Standing(
        {name: level.centile(name, one) for name in known},
        {
            name: (level.centile(name, one, -LIMIT_95), level.centile(name, one, LIMIT_95))
            for name in known
            if name in one.errors
        },
        level=level,
        measured=one,
    )


def measured_of(values: Mapping[str, Any], context: Context) -> Measured | str:
    """Return a scan as the curves take it, or else the reason why they do not apply to it."""
    years, icv = context.years, values.get("icv_mm3")
    if values.get("qc") == "fail":
        return "the scan failed quality control"
    if years is None:
        return "no age is known: give --age to segment, or an age column in participants.tsv"
    if not ADULT_YEARS[0] <= years <= ADULT_YEARS[1]:
        return "the curves are for adults of {} to {} years".format(*ADULT_YEARS)
    if not icv:
        return "the scan gives no intracranial volume"
    if not ICV_MM3[0] <= icv <= ICV_MM3[1]:
        return "the intracranial volume lies outside the range of the curves"

    def known(ending: str) -> dict[str, float]:
        cells = {name: values.get(f"{name}_{ending}{unit}") for name, unit in _UNITS.items()}
        return {name: cell for name, cell in cells.items() if cell is not None}

    is_estimated = values.get("icv_method") == "affine"
    return Measured(years, icv, context.sex, known(""), known("error_"), is_estimated)


def _no_level(method: Method) -> str:
    if method.contrast != "T1w":
        return f"the curves have no level for {method.contrast} scans: {_CALIBRATE}"
    return (
        "the curves have no level for this library and workflow: use the default workflow with a "
        f"library whose table of atlases had ages, or {_CALIBRATE}"
    )
