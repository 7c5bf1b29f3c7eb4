"""Simulated gadolinium: the choroid plexus and the vessels round the hippocampus turn bright."""

import numpy as np

from hippoflow.nodes.core.filters import smooth
from hippoflow.nodes.core.sampling import grid_points, sample
from hippoflow.nodes.core.types import Box, Volume

_PLEXUS_ENDS_AT_Y = -15.0
"""In template mm. The plexus lies on the body and tail, and stops behind the head."""


def enhance(box: Box, whole: Volume, black: float, rng: np.random.Generator) -> Volume:
    """Return the box's image after a contrast agent. `whole` is the traced hippocampus, which is spared.

    `black` is the intensity of no signal at all.
    """
    mm = 1 / box.spacing

    def patches(size: float) -> Volume:
        field = smooth(rng.standard_normal(whole.shape, np.float32), size * mm)
        return (field - field.mean()) / field.std()

    outside = 1 - np.clip(1.5 * whole, 0, 1)
    beneath = np.array([rng.uniform(-0.3, 1.0), 0.7, -rng.uniform(2.0, 3.2)]) * mm
    above = sample(smooth(whole, 0.7 * mm), grid_points(whole.shape) + beneath[:, None, None, None])
    behind_head = np.clip((_PLEXUS_ENDS_AT_Y + rng.normal(0, 3) - box.warp[1]) / 3, 0, 1)
    not_white = np.clip(1.3 - smooth(box.image, 0.6 * mm), 0, 1)
    plexus = np.clip(2.5 * above - 0.5, 0, 1) * behind_head * not_white
    plexus *= np.clip(rng.uniform(0.1, 0.9) + 0.7 * patches(2.2), 0, 1)
    # Where two random fields are both near zero lies a winding line.
    lines = np.exp(-(patches(3.0) ** 2 + patches(3.0) ** 2) / rng.uniform(0.05, 0.2))
    fluid = np.clip(-2 * (smooth(box.image, 0.6 * mm) + 0.2), 0, 1)
    bright = smooth(outside * np.maximum(plexus, lines * fluid), rng.uniform(0.3, 0.7) * mm)
    # Narrow sulci fill with enhancing pia, until they look like the cortex round them.
    narrow = np.maximum(np.minimum(smooth(box.image, 1.5 * mm), 0.2) - box.image, 0)
    image = box.image + rng.uniform(0, 0.8) * narrow
    # Small vessels cross the hippocampus itself.
    veins = np.exp(-(patches(2.0) ** 2 + patches(2.0) ** 2) / 0.1) * not_white
    image = image + rng.uniform(0, 1.2) * smooth(veins, 0.5 * mm)
    # Grey matter holds more blood than white, and the hippocampus with its sulcus more than most.
    grey = np.clip(1 - np.abs(box.image), 0, 1)
    image = image + rng.uniform(0, 0.45) * grey * np.clip(2 * smooth(whole, 3.5 * mm), 0, 1)
    return image + bright * (1 + (1 - black) * rng.uniform(0.5, 2.0) - image)
