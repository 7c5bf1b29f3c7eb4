"""Published curves of the healthy adult hippocampus and temporal horn, by age, head size and sex.

The coefficients are those of NOMIS (Potvin, Dieumegarde and Duchesne, 2021), whose notice is in
hippoflow/data/NOTICE.md. They predict FreeSurfer 6's volumes, so only their shape is of use here.
Its terms for the scanner and for image quality are left out.
"""

import math
from dataclasses import dataclass
from typing import Literal

Sex = Literal["male", "female"]

ADULT_YEARS = (18, 100)
ICV_MM3 = (950_000, 2_200_000)
"""Beyond these, the cubics turn and mean nothing."""
QUANTITIES = ("left", "right", "asymmetry", "left_horn", "right_horn")

_CENTRE_YEARS, _CENTRE_LITRES = 54.9603, 1.52316
_ASYMMETRY_SPREAD = 4.6
"""In percent. NOMIS gives none; this is FreeSurfer's in the 224 young adults of AOMIC-PIOP2."""
_CLOSED_HORN_MM3 = 200.0
"""What the curves give a young horn, which holds next to no fluid: FreeSurfer counts its lining too.
Without it, a level from young people would put every old one above the 95th centile."""


@dataclass(frozen=True)
class _Curve:
    """Age is in years and the intracranial volume (ICV) in litres, each from its centre."""

    by_age: tuple[float, float, float, float]
    """Of 1, age, its square and its cube."""
    by_icv: tuple[float, float, float, float]
    """Of ICV, its square, its cube, and ICV times age."""
    of_men: tuple[float, float, float]
    """Of 1, age and ICV."""
    spread: float

    def at(self, years: float, icv_mm3: float, sex: Sex | None) -> float:
        age, icv = years - _CENTRE_YEARS, icv_mm3 / 1e6 - _CENTRE_LITRES
        male = 0.5 if sex is None else float(sex == "male")
        terms = (
            1,
            age,
            age**2,
            age**3,
            icv,
            icv**2,
            icv**3,
            icv * age,
            male,
            male * age,
            male * icv,
        )
        weights = (*self.by_age, *self.by_icv, *self.of_men)
        return sum(term * weight for term, weight in zip(terms, weights, strict=True))


# The hippocampus is in cubic mm, and the horn in their decimal logarithm.
_CURVES = {
    "left": _Curve(
        by_age=(3980.52, -10.2169, -0.299956, -0.00128657),
        by_icv=(1328.92, -205.881, -725.346, -4.94989),
        of_men=(0.0038809, -1.06071, -5.17858),
        spread=338.435,
    ),
    "right": _Curve(
        by_age=(4115.19, -10.1462, -0.348261, -0.00293455),
        by_icv=(1280.49, -236.492, -1120.64, -8.23337),
        of_men=(0.00337758, -0.749122, 17.7112),
        spread=359.813,
    ),
    "left_horn": _Curve(
        by_age=(2.37885, 0.0100142, 0.000193373, -6.92079e-08),
        by_icv=(0.463562, 0.295318, 0, 0.00965923),
        of_men=(0.0668852, -0.000290389, -0.214907),
        spread=0.21251,
    ),
    "right_horn": _Curve(
        by_age=(2.42129, 0.00753518, 0.000195548, 1.09697e-06),
        by_icv=(0.370631, 0.135259, 0, 0.00953877),
        of_men=(0.0719368, 8.75894e-05, -0.130058),
        spread=0.209803,
    ),
}


def expected(quantity: str, years: float, icv_mm3: float, sex: Sex | None) -> tuple[float, float]:
    """Return the healthy median and standard deviation of a quantity, on the scale of `to_scale`.

    An unknown sex is taken as halfway between the two.
    """
    if quantity == "asymmetry":
        left, right = (_CURVES[side].at(years, icv_mm3, sex) for side in ("left", "right"))
        return 200 * (left - right) / (left + right), _ASYMMETRY_SPREAD
    curve = _CURVES[quantity]
    value = curve.at(years, icv_mm3, sex)
    if quantity.endswith("horn"):
        return math.log(10) * value, math.log(10) * curve.spread
    return math.log(value), curve.spread / value


def to_scale(quantity: str, value: float) -> float:
    """Return a volume's logarithm, or an asymmetry as it is. Protocols then differ by an offset."""
    return value if quantity == "asymmetry" else math.log(max(value + _lining(quantity), 1))


def from_scale(quantity: str, value: float) -> float:
    """Undo `to_scale`."""
    return value if quantity == "asymmetry" else max(math.exp(value) - _lining(quantity), 0)


def _lining(quantity: str) -> float:
    return _CLOSED_HORN_MM3 if quantity.endswith("horn") else 0.0
