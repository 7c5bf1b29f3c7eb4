"""Hippocampus segmentation in structural MRI."""

import time
from typing import TYPE_CHECKING, Any

from hippoflow.compat.forwarding import forward_moved_names
from hippoflow.telemetry import turn_off_telemetry
from hippoflow.version import __version__

if TYPE_CHECKING:
    from hippoflow.pipelines.api import Segmentation, segment

__all__ = ["Segmentation", "__version__", "segment"]

IMPORTED_AT = time.time()
"""A source file that is younger may not be the code that runs."""

forward_moved_names()
turn_off_telemetry()


def __getattr__(name: str) -> Any:
    """Import the API at its first use, so that the command line starts at once."""
    if name in ("Segmentation", "segment"):
        from hippoflow.pipelines import api

        return getattr(api, name)
    raise AttributeError(f"module 'hippoflow' has no attribute {name!r}")
