"""The small network that knows what real kernels look like."""

import torch
from torch import Tensor, nn
from torch.nn import functional

CLUES = 9


class _Block(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.wide = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)
        self.context = nn.Linear(width, width)
        self.near = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor, kernel: Tensor) -> Tensor:
        # The mean under the kernel tells a thin trail from a broad disc.
        context = self.context((x * kernel.to(x.dtype)).sum((2, 3)))[..., None, None]
        change: Tensor = self.near((self.wide(x.relu()) + context).relu_())
        return x + change


class Refiner(nn.Module):
    """Turns a kernel, and several opinions on what is wrong with it, into a better kernel."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.width = width
        self.inputs = nn.Conv2d(CLUES + 1, width, 3, padding=1)
        self.blocks = nn.ModuleList(_Block(width, dilation) for dilation in (1, 2, 4, 2))
        self.out = nn.Conv2d(width, 1, 3, padding=1)

    def forward(self, clues: Tensor) -> Tensor:
        """Map ``(batch, CLUES, n, n)`` to ``(batch, 1, n, n)`` kernels of sum 1.

        The first clue is the kernel and the last a map of how noisy the others are.
        """
        kernel = clues[:, :1]
        typical = kernel.square().sum((2, 3), keepdim=True)
        breadth = (typical.log() / 1.5 + 2.5).expand_as(kernel)
        x = self.inputs(torch.cat([clues[:, :-1] / typical, clues[:, -1:], breadth], 1))
        for block in self.blocks:
            x = block(x, kernel)
        support = functional.max_pool2d(clues[:, :3].amax(1, keepdim=True), 5, 1, 2) > 0
        refined = (kernel / typical + self.out(x).float()).relu() * support + 1e-6 * kernel
        return refined / refined.sum((2, 3), keepdim=True)

    def consensus(self, clues: Tensor) -> Tensor:
        """Average the answers to ``(batch, CLUES, n, n)`` in all eight orientations.

        A bias for one direction is small in one answer, but grows with every round.
        """
        views = [(turns, flips) for turns in range(4) for flips in ([], [-1])]
        turned = torch.cat([clues.rot90(turns, (2, 3)).flip(flips) for turns, flips in views])
        answers = zip(self(turned).split(len(clues)), views, strict=True)
        return torch.stack([a.flip(f).rot90(-t, (2, 3)) for a, (t, f) in answers]).mean(0)
