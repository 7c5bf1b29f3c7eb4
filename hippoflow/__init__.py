"""Hippocampus segmentation in T1-weighted MRI."""

from hippoflow.version import __version__

__all__ = ["__version__"]
