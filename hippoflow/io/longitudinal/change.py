"""The change between two of a person's scans, and whether it exceeds the error of measurement."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hippoflow.io.measures import ERROR, LONG_WHOLE, WHOLE, Row, exceeds_error, rounded, values_of
from hippoflow.nodes.core.types import SIDES
from hippoflow.nodes.statistics.derived import change_percent, ratio


def change_columns(later: Mapping[str, Any], first: Mapping[str, Any], *, together: bool) -> Row:
    """Return each side's change with its error, by the longitudinal volumes if measured `together`.

    The error is always that of two scans segmented apart, which is too wide for those.
    """
    row: Row = {}
    for side in SIDES:
        now, then = values_of([later, first], (LONG_WHOLE if together else WHOLE).column(side))
        shares = ratio(*(values_of([later, first], one.column(side)) for one in (ERROR, WHOLE)))
        change = float(change_percent(now, then))
        error = rounded((100 + change) * float(np.hypot(*shares)))
        row |= {
            f"{side}_change_percent": rounded(change),
            f"{side}_change_error_percent": error,
            f"{side}_change_exceeds_error": exceeds_error(rounded(change), error),
        }
    return row
