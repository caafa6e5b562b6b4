"""The small network that removes noise and ringing between steps of deconvolution.

It has no constant biases: its thresholds are multiples of the local noise. So a lamp or a
spot far above unit contrast is treated like any other feature.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

STAGES = 4
STRIDE = 8
SETTINGS = 6
_INPUT_GAIN = 8.0
# In pixels: a strip whose features stay in a CPU's cache, and how far a stage looks.
_STRIP, _REACH = 2**18, 32
# Beyond this many deviations above black, the height says nothing more about positivity.
_MAX_HEIGHT = 8.0


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


class _ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width), _convolution(width, width)

    def forward(self, x: Tensor) -> Tensor:
        change: Tensor = self.second(self.first(x.relu()).relu_())
        return change.add_(x)


class _Stage(nn.Module):
    """A three-level U-Net that predicts a correction to the first of its images."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.images = nn.Conv2d(3, width, 4, stride=2, bias=False)
        self.levels = nn.Conv2d(2, width, 1, bias=False)
        self.encode = _convolution(width, width)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2, bias=False)
        self.middle_in = _convolution(2 * width, 2 * width)
        self.deep = _ResidualBlock(2 * width)
        self.middle_out = _convolution(2 * width, 2 * width)
        self.up = nn.ConvTranspose2d(2 * width, width, 2, stride=2, bias=False)
        self.decode = _ResidualBlock(width)
        self.out = _convolution(width, 4)

    def forward(
        self, images: Tensor, levels: Tensor, gains: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        filters = self.images.weight - self.images.weight.mean((2, 3), keepdim=True)
        padded = functional.pad(images, (1, 1, 1, 1), mode="replicate")
        padded = padded.contiguous(memory_format=torch.channels_last)
        # Half precision would round away faint detail on a bright background.
        with torch.autocast(images.device.type, enabled=False):
            x = functional.conv2d(padded, _INPUT_GAIN * filters, stride=2)
        thresholds = self.levels(levels)
        first, *second = gains.to(thresholds.dtype)[..., None, None].chunk(3, 1)
        x = torch.addcmul(x.to(thresholds.dtype), thresholds, first)
        if memory is not None:
            x += memory
        x = self.encode(x.relu()).add_(x)
        middle = self.down(x.relu()) * torch.cat(second, 1)
        middle = self.middle_in(middle.relu()).add_(middle)
        deep = self.deep(functional.avg_pool2d(middle, 2, ceil_mode=True))
        deep = functional.interpolate(deep, scale_factor=2.0)
        middle = middle + deep[..., : middle.shape[-2], : middle.shape[-1]]
        x = self.decode(self.up(self.middle_out(middle.relu_()).relu_()).add_(x))
        return functional.pixel_shuffle(self.out(x), 2).float() / _INPUT_GAIN, x


class Restorer(nn.Module):
    """The learned half of each restoration stage, and the damping of its data step."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width = width
        self.stages = nn.ModuleList(_Stage(width) for _ in range(STAGES))
        self.schedule = nn.Sequential(
            nn.Linear(SETTINGS, 32), nn.Tanh(), nn.Linear(32, STAGES * (2 + 3 * width))
        )

    def plan(
        self, noise: Tensor, colour: Tensor, kernel_error: Tensor, passband: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return, as ``(batch, stage, ...)``, the data step's two dampings and channel gains.

        `noise` is a standard deviation in units of contrast, and `colour` its two `Sensor`
        colours. `kernel_error` runs from 0, for an exact kernel, to 1, for a rough one. `passband`
        holds the means of ``|K|²`` and ``|K|`` over the spectrum.
        """
        variance = noise.square() + (0.01 * kernel_error).square() + 1e-6
        level = (variance / (1 + noise / 0.05)).log()
        # Settings beyond those met in training count as the nearest that were.
        energy, amplitude = passband[:, 0].clamp(min=2e-3), passband[:, 1].clamp(min=0.012)
        breadth = torch.stack([energy.log() / 1.5, amplitude.log()], 1) + 2.5
        own = torch.stack([level / 2 + 4, 3 * kernel_error - 1.5], 1)
        settings = torch.cat([own, colour.clamp(max=1.6), breadth], 1)
        with torch.autocast(noise.device.type, enabled=False):
            learned = self.schedule(settings).unflatten(1, (STAGES, -1))
        damping = (torch.stack([level + 2.5, level + 3.5], 1)[:, None] + 2 * learned[..., :2]).exp()
        return damping, learned[..., 2:].exp()

    def forward(
        self, stage: int, images: Tensor, noise: Tensor, gains: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Clean ``(batch, 3, h, w)``: a gentle and a bold deconvolution, and the last estimate.

        `noise` is a map of the images' size. Returns the new estimate and the next `memory`.
        """
        gentle, bold, last = images.split(1, 1)
        level = noise[..., ::2, ::2]
        height = functional.avg_pool2d(gentle, 2).minimum(_MAX_HEIGHT * level)
        levels = _INPUT_GAIN * torch.cat([level, height / 4], 1)
        levels = levels.contiguous(memory_format=torch.channels_last)
        features = torch.cat([gentle, 2 * (bold - gentle), gentle - last], 1)
        correction, features = _in_strips(self.stages[stage], features, levels, gains, memory)
        return gentle + correction, features


def _in_strips(
    stage: nn.Module, images: Tensor, levels: Tensor, gains: Tensor, memory: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Run a stage on a few rows at a time, where the speed of memory would limit it."""
    height, width = images.shape[2:]
    rows = max(8, _STRIP // width // _REACH) * _REACH
    if height < 2 * rows or not images.is_cpu or torch.is_grad_enabled():
        rows = height + height % 2
    corrections, features = [], []
    for top in range(0, height, rows):
        first, last = max(0, top - _REACH), top + rows + _REACH
        halved = ..., slice(first // 2, last // 2), slice(None)
        earlier = None if memory is None else memory[halved]
        correction, own = stage(images[:, :, first:last], levels[halved], gains, earlier)
        corrections.append(correction[:, :, top - first :][:, :, :rows])
        features.append(own[:, :, (top - first) // 2 :][:, :, : rows // 2])
    return (
        (torch.cat(corrections, 2), torch.cat(features, 2))
        if corrections[1:]
        else (correction, own)
    )
