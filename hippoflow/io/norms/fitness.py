"""Refuse, before anything is segmented, a calibration that cannot hold for a run."""

from collections.abc import Mapping, Sequence
from typing import Any

from hippoflow.errors import UsageError
from hippoflow.io.library.manifest import Library
from hippoflow.io.norms.calibration import Calibration, Method, parameters_key
from hippoflow.version import __version__


def check_calibration(
    calibration: Calibration,
    library: Library,
    workflow: str,
    recipe: Mapping[str, Mapping[str, Any]],
    contrasts: Sequence[str],
) -> None:
    """Raise a UsageError unless it was made as this run will be, for one of the run's contrasts."""
    own = calibration.method
    contrast = own.contrast if own.contrast in contrasts else contrasts[0]
    parameters = parameters_key(recipe)
    method = Method(__version__, library.name, library.checksum, workflow, parameters, contrast)
    if unlike := own.unlike(method):
        raise UsageError(
            f"The calibration is for {unlike}. Segment the controls as you do these scans, and run "
            "the group level on them with --reference-group again."
        )
