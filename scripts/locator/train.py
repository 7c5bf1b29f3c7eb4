"""Train one of the two networks that find the head, on painted scans alone.

    python -m scripts.locator.train finder HEAD_LABELS hippoflow/data/locator.npz --minutes 20

The other network in the file is kept. This needs PyTorch: pip install -e ".[train]".
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hippoflow.io.store.bundles import read_bundle, write_bundle
from hippoflow.nodes.prepare.finder import LOGIT_UNIT, POSITION_UNIT
from hippoflow.nodes.prepare.skull import DISTANCE_UNIT
from scripts.locator.examples import Example, finder_examples, skull_examples
from scripts.training.heads import Head, cached_head, training_maps
from scripts.training.optimising import Loss, optimise
from scripts.training.unet import UNet

_FURTHEST = 7.0
"""Beyond this many mm from a surface, only the sign of the distance matters."""


def finder_loss(found: Tensor, wanted: Tensor) -> Loss:
    """Cross-entropy of the cranial cavity, and the miss of the coordinates within it."""
    inside = wanted[:, :1]
    mask = functional.binary_cross_entropy_with_logits(LOGIT_UNIT * found[:, :1], inside)
    misses = ((found[:, 1:] - wanted[:, 1:]).square().sum(1, keepdim=True) + 1e-4).sqrt()
    miss = (misses * inside).sum() / (inside.sum() + 100)
    return 4 * mask + miss, (mask.item(), POSITION_UNIT * miss.item())


def skull_loss(found: Tensor, wanted: Tensor) -> Loss:
    """The error of the distances, mostly near the surface, and what atrophy changes in them."""
    found = DISTANCE_UNIT * found
    error = found - wanted.clamp(-_FURTHEST, _FURTHEST)
    error = torch.where((wanted.abs() >= _FURTHEST) & (error * wanted > 0), 0.1 * error, error)
    near = (wanted.abs() < 4).float()
    weight = 0.15 + near
    miss = ((error.square() + 0.04).sqrt() * weight).sum() / weight.sum()
    change, count = (found[1] - found[0]) * near[0], near[0].sum() + 100
    drift = change.sum() / count
    steadiness = 0.05 * change.abs().sum() / count + 0.3 * (drift.square() + 0.01).sqrt()
    return miss + steadiness, ((error.abs() * near).sum().item() / 2 / count.item(), drift.item())


@dataclass(frozen=True)
class Task:
    """One network: the arguments of its `UNet`, its examples and its loss."""

    shape: tuple[int, int, int]
    examples: Callable[[Sequence[Head], np.random.Generator], list[Example]]
    loss: Callable[[Tensor, Tensor], Loss]


TASKS = {
    "finder": Task((8, 4, 3), finder_examples, finder_loss),
    "skull": Task((11, 1, 2), skull_examples, skull_loss),
}


def train(network: UNet, heads: Sequence[Head], options: argparse.Namespace) -> None:
    """Train a network on painted scans, and keep its weights in the file as it goes."""
    task, rng = TASKS[options.network], np.random.default_rng(options.seed)

    def next_loss() -> Loss:
        batch = task.examples(heads, rng)
        cells, wanted = (torch.from_numpy(np.stack(v)).float() for v in zip(*batch, strict=True))
        return task.loss(network(cells.permute(0, 4, 1, 2, 3)), wanted)

    def keep(done: float) -> None:
        save(network, options.network, options.weights)

    optimise(network, next_loss, keep, minutes=options.minutes, rate=options.rate)


def load(network: UNet, name: str, path: Path) -> None:
    """Set a network's weights to those that a file holds under its name."""
    stored = read_bundle(path)
    network.load_state_dict(
        {key: torch.from_numpy(stored[f"{name}/{key}"]) for key in network.state_dict()}
    )


def save(network: UNet, name: str, path: Path) -> None:
    """Put a network in a file, at half precision."""
    own = {f"{name}/{key}": value.half().numpy() for key, value in network.state_dict().items()}
    write_bundle(path, (read_bundle(path) if path.exists() else {}) | own)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=TASKS)
    parser.add_argument("labels", type=Path, help="the folder of SynthSeg's training label maps")
    parser.add_argument("weights", type=Path, help="the file to write")
    parser.add_argument("--minutes", type=float, default=20, help="of one core")
    parser.add_argument("--resume", action="store_true", help="start from the file's weights")
    parser.add_argument("--rate", type=float, default=1.0, help="a factor on the learning rates")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cache", type=Path, default=Path("work/heads"), help="for prepared maps")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(options.seed)
    options.cache.mkdir(parents=True, exist_ok=True)
    heads = [cached_head(path, options.cache) for path in training_maps(options.labels)]
    network = UNet(*TASKS[options.network].shape)
    if options.resume:
        load(network, options.network, options.weights)
    train(network, heads, options)


if __name__ == "__main__":
    main()
