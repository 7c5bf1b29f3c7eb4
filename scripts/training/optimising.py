"""Train a network for a given processor time, with Muon for its convolutions and Adam for the rest."""

import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

Loss = tuple[Tensor, Sequence[float]]
"""What is minimised, and the errors to print."""

_MUON_RATE, _ADAM_RATE = 0.012, 0.003
_MOMENTUM, _DECAY = 0.9, 0.03


def optimise(
    network: nn.Module,
    next_loss: Callable[[], Loss],
    save: Callable[[float], None],
    *,
    minutes: float,
    rate: float = 1.0,
    done: float = 0.0,
) -> None:
    """Take steps until the time is up, with a learning rate that falls to nothing.

    `save` is called every 100 steps and at the end, with the share of the time that has passed.
    Given as `done`, that share resumes a run.
    """
    matrices = [p for name, p in network.named_parameters() if p.ndim == 2 and "last" not in name]
    rest = [p for p in network.parameters() if all(p is not matrix for matrix in matrices)]
    momenta = [torch.zeros_like(matrix) for matrix in matrices]
    adam = torch.optim.Adam(rest, betas=(0.9, 0.99))
    start, step, errors = time.process_time() - 60 * minutes * done, 0, []
    while (done := (time.process_time() - start) / (60 * minutes)) < 1:
        step += 1
        share = rate * min(step / 40, 1) * min(1.3 * (1 - done) + 0.01, 1)
        loss, shown = next_loss()
        network.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 2.0, error_if_nonfinite=True)
        adam.param_groups[0]["lr"] = _ADAM_RATE * share
        adam.step()
        for matrix, momentum in zip(matrices, momenta, strict=True):
            _muon_step(matrix, momentum, _MUON_RATE * share)
        errors.append(shown)
        if step % 100 == 0:
            print(f"step {step}, {done:.1%}:", np.nanmean(errors[-100:], 0).round(3), flush=True)
            save(done)
    save(1.0)


@torch.no_grad()
def _muon_step(matrix: Tensor, momentum: Tensor, rate: float) -> None:
    """Step along the gradient with its singular values made equal, all but the faintest.

    PyTorch's own Muon works in bfloat16, which is very slow on a processor that lacks it.
    """
    assert matrix.grad is not None
    momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
    update = matrix.grad.lerp(momentum, _MOMENTUM)
    update /= update.norm() + 1e-20
    squares, axes = torch.linalg.eigh((update @ update.T).double())
    whitening = (axes * (squares.clamp(min=0) + 4e-6).rsqrt()) @ axes.T
    matrix.mul_(1 - rate * _DECAY).sub_(whitening.float() @ update, alpha=0.9 * rate)
