"""From another image of the session to its values round each hippocampus."""

from collections.abc import Sequence

import numpy as np

from hippoflow.nodes.core.sampling import grid_points
from hippoflow.nodes.core.types import Box, Image
from hippoflow.nodes.prepare.locate import Location
from hippoflow.nodes.sample.align import Aligner
from hippoflow.nodes.sample.gaps import values_at, with_gaps
from hippoflow.nodes.sample.grey import grey_level
from hippoflow.nodes.sample.purity import fluid_free
from hippoflow.nodes.sample.types import Sample, Sampled


def sample_image(
    image: Image,
    location: Location,
    boxes: Sequence[Box],
    template_brain: Image,
    *,
    aligned: bool = False,
) -> Sampled:
    """Align an image to a scan, unless it is `aligned` by its header, and read it in the boxes."""
    image = with_gaps(image)
    if alignment := None if aligned else Aligner(location, image).align():
        image = Image(image.data, np.linalg.inv(alignment.pose) @ image.affine)
    head = location.head
    shown = Image(values_at(image, grid_points(head.data.shape, head.affine)), head.affine)
    if alignment and alignment.cause:
        return Sampled(alignment, shown, cause=alignment.cause)
    grey, cause = grey_level(image, location, boxes, template_brain)
    sides: dict[str, Sample] = {
        box.side: Sample(
            values_at(image, grid_points(box.valid.shape, box.affine)),
            fluid_free(Image(box.tissues[0], box.affine), image.affine),
            box.affine,
            grey,
        )
        for box in boxes
    }
    return Sampled(alignment, shown, sides, cause)
