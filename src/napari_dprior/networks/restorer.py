"""The small network that removes noise and ringing between steps of deconvolution."""

import torch
from torch import Tensor, nn
from torch.nn import functional

STAGES = 3
STRIDE = 4
_INPUT_GAIN = 8.0


class _Stage(nn.Module):
    """A two-level U-Net that predicts a correction to the first of its images."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.images = nn.Conv2d(3, width, 4, stride=2, bias=False)
        self.conditions = nn.Conv2d(2, width, 1)
        self.encode = nn.Conv2d(width, width, 3, padding=1)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2)
        self.deep = nn.ModuleList(nn.Conv2d(2 * width, 2 * width, 3, padding=1) for _ in range(2))
        self.up = nn.ConvTranspose2d(2 * width, width, 2, stride=2)
        self.decode = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.out = nn.Conv2d(width, 4, 3, padding=1)

    def forward(
        self, images: Tensor, conditions: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        filters = self.images.weight - self.images.weight.mean((2, 3), keepdim=True)
        padded = functional.pad(images, (1, 1, 1, 1), mode="replicate")
        padded = padded.contiguous(memory_format=torch.channels_last)
        # Half precision would round away faint detail on a bright background.
        with torch.autocast(images.device.type, enabled=False):
            x = functional.conv2d(padded, _INPUT_GAIN * filters, stride=2)
        condition = self.conditions(conditions)
        x = x.to(condition.dtype) + condition
        if memory is not None:
            x = x + memory
        x = x + self.encode(x.relu())
        deep = self.down(x.relu())
        deep = deep + self.deep[1](self.deep[0](deep.relu()).relu_())
        x = x + self.up(deep)
        x = x + self.decode[1](self.decode[0](x.relu()).relu_())
        return functional.pixel_shuffle(self.out(x), 2).float() / _INPUT_GAIN, x


class Restorer(nn.Module):
    """The learned half of each restoration stage, and the damping of its data step.

    `noise` is a standard deviation in units of contrast. `doubt` runs from 0, for an exact
    kernel, to 1, for a rough one.
    """

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width = width
        self.stages = nn.ModuleList(_Stage(width) for _ in range(STAGES))
        self.schedule = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2 * STAGES))

    def damping(self, noise: Tensor, doubt: Tensor) -> Tensor:
        """Return ``(batch, stage, 2)``: weights on the change of values and of gradients."""
        level = (noise.square() + (0.01 * doubt).square() + 1e-6).log()
        learned = self.schedule(torch.stack([level / 3 + 3, 2 * doubt - 1], -1)).float()
        start = torch.tensor([3.5, 4.5], device=noise.device)
        weights: Tensor = (level[:, None, None] + start + learned.view(-1, STAGES, 2)).exp()
        return weights

    def forward(
        self, stage: int, images: Tensor, noise: Tensor, doubt: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Clean ``(batch, 3, h, w)``: a gentle and a bold deconvolution, and the last estimate.

        `noise` is a map of the images' size. Returns the new estimate and the next `memory`.
        """
        gentle, bold, last = images.split(1, 1)
        level = (noise[..., ::2, ::2] + 1e-3).log() / 1.5 + 3.3
        conditions = torch.cat([level, (2 * doubt - 1).view(-1, 1, 1, 1).expand_as(level)], 1)
        conditions = conditions.contiguous(memory_format=torch.channels_last)
        features = torch.cat([gentle, 2 * (bold - gentle), gentle - last], 1)
        correction, features = self.stages[stage](features, conditions, memory)
        return gentle + correction, features
