"""The U-Net in PyTorch. `nodes/prepare/network.py` runs the same weights with NumPy."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class Convolution(nn.Module):
    """Weights are one matrix, (outputs, taps x inputs), as Muon and the matrix product want them."""

    def __init__(self, inputs: int, outputs: int, width: int, gain: float = 1.0) -> None:
        super().__init__()
        fan = inputs * width**3
        self.weight = nn.Parameter(torch.randn(outputs, fan) * gain * (2 / fan) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.shape = (outputs, width, width, width, inputs)
        self.stride, self.padding = (2 if width == 2 else 1), int(width == 3)

    def forward(self, features: Tensor) -> Tensor:
        weight = self.weight.view(self.shape).permute(0, 4, 1, 2, 3)
        return functional.conv3d(features, weight, self.bias, self.stride, self.padding)


class Residual(nn.ModuleList):
    """Convolutions that each add to their input."""

    def __init__(self, channels: int, count: int) -> None:
        super().__init__(Convolution(channels, channels, 3, gain=0.4) for _ in range(count))

    def forward(self, features: Tensor) -> Tensor:
        for layer in self:
            features = features + torch.relu(layer(features))
        return features


class UNet(nn.Module):
    """Three levels, of 1, 2 and 4 times `width` channels. The deepest has `depth` convolutions."""

    def __init__(self, inputs: int, outputs: int, depth: int, width: int = 16) -> None:
        super().__init__()
        fine, middle, deep = width, 2 * width, 4 * width
        self.first = Convolution(inputs, fine, 3)
        self.fine_in = Residual(fine, 1)
        self.to_middle = Convolution(fine, middle, 2)
        self.middle_in = Residual(middle, 1)
        self.to_deep = Convolution(middle, deep, 2)
        self.deep = Residual(deep, depth)
        self.from_deep = Convolution(deep, middle, 1, gain=0.5)
        self.middle_out = Residual(middle, 2)
        self.from_middle = Convolution(middle, fine, 1, gain=0.5)
        self.fine_out = Residual(fine, 1)
        self.last = Convolution(fine, outputs, 1, gain=0.1)

    def forward(self, cells: Tensor) -> Tensor:
        fine = self.fine_in(torch.relu(self.first(cells)))
        middle = self.middle_in(self.to_middle(fine))
        deep = self.deep(self.to_deep(middle))
        middle = self.middle_out(middle + _repeated(self.from_deep(deep)))
        return self.last(self.fine_out(fine + _repeated(self.from_middle(middle))))


def _repeated(features: Tensor) -> Tensor:
    """Each cell as 2 x 2 x 2, with the channels still last in memory."""
    batch, channels, x, y, z = features.shape
    spread = features.permute(0, 2, 3, 4, 1)[:, :, None, :, None, :, None]
    spread = spread.expand(batch, x, 2, y, 2, z, 2, channels)
    return spread.reshape(batch, 2 * x, 2 * y, 2 * z, channels).permute(0, 4, 1, 2, 3)
