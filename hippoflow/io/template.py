"""Load the template that ships with the package."""

from functools import cache
from pathlib import Path

import numpy as np

from hippoflow.io.store.bundles import read_bundle
from hippoflow.nodes.core.sampling import make_affine
from hippoflow.nodes.core.template import Template, Weights
from hippoflow.nodes.core.types import Image

TEMPLATE_FILE = Path(__file__).parents[1] / "data" / "template.npz"
LOCATOR_FILE = Path(__file__).parents[1] / "data" / "locator.npz"
BOX_NETWORK_FILE = Path(__file__).parents[1] / "data" / "box_network.npz"


@cache
def load_template() -> Template:
    """Return the template as the stages use it."""
    stored = read_bundle(TEMPLATE_FILE)
    grey, white = stored["grey_and_white"]
    box = np.maximum((stored["box"].astype(np.float32) - grey) / (white - grey), -2.5)
    networks = read_bundle(LOCATOR_FILE)
    finder, skull = (
        {k.removeprefix(name): v.astype(np.float32) for k, v in networks.items() if name in k}
        for name in ("finder/", "skull/")
    )
    return Template(
        brain=Image(stored["brain"] / np.float32(white), stored["affine"] @ make_affine(2.0)),
        box=Image(box, stored["box_affine"]),
        finder=finder,
        skull=skull,
        box_network=load_box_network,
    )


@cache
def load_box_network() -> Weights:
    """Return the weights of the network that reads a box in any contrast."""
    return {name: one.astype(np.float32) for name, one in read_bundle(BOX_NETWORK_FILE).items()}


def load_template_brain() -> Image:
    """Return the whole brain at 1 mm, with white matter near 1."""
    stored = read_bundle(TEMPLATE_FILE)
    half = stored["left_half"] / np.float32(stored["grey_and_white"][1])
    return Image(np.concatenate([half, half[-2::-1]]), stored["affine"])
