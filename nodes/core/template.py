"""The symmetric MNI152 template."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from hippoflow.nodes.core.axis import distance_to_axis
from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.core.types import Image, Volume

Weights = Mapping[str, Volume]
"""A network's arrays, by name."""


@dataclass(frozen=True)
class Template:
    """The MNI152 brain and its hippocampal box, with affines to template mm, and the head's networks."""

    brain: Image
    """The whole brain at 2 mm, zero outside, with white matter near 1."""
    box: Image
    """The left hippocampus and well beyond at 1 mm, on the intensity scale of `Box.image`."""
    finder: Weights | None = None
    """The network that finds the template's place in a head. Without it, poses are searched."""
    skull: Weights | None = None
    """The network that traces the inner skull. Without it, the volume within is an estimate."""
    box_network: Callable[[], Weights] | None = None
    """Loads the network that reads a box in any contrast."""

    @cached_property
    def points(self) -> Volume:
        """Template mm of each voxel of `box`."""
        return grid_points(self.box.data.shape, self.box.affine)

    @cached_property
    def distance(self) -> Volume:
        """Distance of each voxel of `box` to the hippocampal axis."""
        return distance_to_axis(self.points)
