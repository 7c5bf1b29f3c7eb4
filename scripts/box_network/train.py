"""Train the network that reads the box round a hippocampus in any contrast.

    hippoflow DS000011 work/ds000011 participant
    python -m scripts.box_network.train HEAD_LABELS DECATHLON DS000011 work/ds000011 WEIGHTS

The weights that ship are hippoflow/data/box_network.npz. This needs PyTorch: pip install -e ".[train]".
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.nodes.prepare.box_network import LOGIT_UNIT, box_cells
from hippoflow.nodes.prepare.network import to_cells
from scripts.box_network.examples import Example, box_examples
from scripts.box_network.sources import read_sources
from scripts.training.optimising import Loss, optimise
from scripts.training.unet import UNet


def box_loss(network: UNet, examples: list[Example]) -> Loss:
    """Return the absolute error of the T1 plus the cross-entropy of the structures.

    The errors to print are the painted and the real T1's, then the soft Dice of the real
    hippocampus, the painted ventricle and the painted plexus.
    """

    def cells(maps: list[np.ndarray]) -> Tensor:
        stack = np.stack([to_cells(np.moveaxis(one, 0, -1)) for one in maps])
        return torch.from_numpy(stack).float().reshape(len(maps), -1, 4)

    inputs = torch.from_numpy(np.stack([box_cells(e.raw, e.valid) for e in examples]))
    wanted, weights = cells([e.answers for e in examples]), cells([e.weights for e in examples])
    found = network(inputs.permute(0, 4, 1, 2, 3)).permute(0, 2, 3, 4, 1).reshape(wanted.shape)
    misses = ((found[..., 0] - wanted[..., 0]).square() + 0.01).sqrt()
    t1 = (misses * weights[..., 0]).sum(1)
    logits, wanted, known = LOGIT_UNIT * found[..., 1:], wanted[..., 1:], weights[..., 1:]
    entropy = functional.binary_cross_entropy_with_logits(logits, wanted, known, reduction="sum")
    with torch.no_grad():
        chances = logits.sigmoid()
        dice = 2 * (chances * wanted * known).sum(1) / ((chances**2 + wanted**2) * known).sum(1)
        shown = [*(t1 / weights[..., 0].sum(1)), dice[1, 0], dice[0, 1], dice[0, 2]]
    return (t1.sum() + 6 * entropy) / 80_000, [float(value) for value in shown]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", type=Path, help="the folder of SynthSeg's training label maps")
    parser.add_argument("decathlon", type=Path, help="the folder with imagesTr and labelsTr")
    parser.add_argument("bids", type=Path, help="a BIDS dataset of whole T1 scans")
    parser.add_argument("results", type=Path, help="hippoflow's results for that dataset")
    parser.add_argument("weights", type=Path, help="the file to write")
    parser.add_argument("--minutes", type=float, default=75, help="of one core, for the whole run")
    parser.add_argument("--resume", action="store_true", help="go on from the cache's checkpoint")
    parser.add_argument("--start", type=Path, help="weights to train further, such as the shipped")
    parser.add_argument("--rate", type=float, default=1.0, help="a factor on the learning rate")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--cache", type=Path, default=Path("work/boxes"), help="for prepared sources"
    )
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(options.seed)
    sources = read_sources(
        options.labels, options.decathlon, options.bids, options.results, options.cache
    )
    network, done = UNet(9, 32, depth=4, width=24), 0.0
    checkpoint = options.cache / "checkpoint.npz"
    if options.resume or options.start:
        stored = read_bundle(checkpoint if options.resume else options.start)
        done = stored.pop("done", 0.0)
        network.load_state_dict({key: torch.tensor(value) for key, value in stored.items()})
    rng = np.random.default_rng([options.seed, int(1e6 * done)])

    def save(done: float) -> None:
        arrays = {key: value.numpy() for key, value in network.state_dict().items()}
        write_bundle(checkpoint, arrays | {"done": done})
        write_bundle(options.weights, {key: v.astype(np.float16) for key, v in arrays.items()})

    def next_loss() -> Loss:
        return box_loss(network, box_examples(sources, rng))

    optimise(network, next_loss, save, minutes=options.minutes, rate=options.rate, done=done)


if __name__ == "__main__":
    main()
