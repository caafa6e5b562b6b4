"""The two networks of one refinement step: a learned latent step, and a learned kernel step.

They are trained together, through the least squares that join them, on the kernel's error.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

LATENTS = 2
"""How many sharp images the latent step draws. Each suggests a change to the kernel."""
RESTORATIONS = 4
"""It draws them from three Wiener restorations, and from one under the L0 term."""
CHANGES = 2 * (LATENTS + 1)
"""Each latent image, and the L0 one, gives a bold and a cautious change."""
SETTINGS = 5
_INPUT_GAIN = 8.0


def _convolution(inputs: int, outputs: int, dilation: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation)


class _LatentStep(nn.Module):
    """A three-level U-Net at half the resolution."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.settings = nn.Sequential(nn.Linear(SETTINGS, 32), nn.Tanh(), nn.Linear(32, 3 * width))
        self.edges = nn.Conv2d(RESTORATIONS, width, 4, stride=2, bias=False)
        self.brightness = nn.Conv2d(1, width, 1, bias=False)
        self.encode = _convolution(width, width)
        self.down = nn.Conv2d(width, 2 * width, 2, stride=2)
        self.middle_in = _convolution(2 * width, 2 * width)
        self.deep = nn.Sequential(
            _convolution(2 * width, 2 * width), nn.ReLU(), _convolution(2 * width, 2 * width)
        )
        self.middle_out = _convolution(2 * width, 2 * width)
        self.up = nn.ConvTranspose2d(2 * width, width, 2, stride=2)
        self.decode = _convolution(width, width)
        self.out = _convolution(width, 8 * LATENTS)

    def forward(self, restorations: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``(planes, LATENTS, h, w)`` images, and how far each pixel's edges count."""
        gentle, middling, bold, cartoon = restorations.split(1, 1)
        images = torch.cat(
            [middling, 2 * (middling - gentle), bold - middling, cartoon - middling], 1
        )
        images = functional.pad(images, (1, 1, 1, 1), mode="circular")
        filters = self.edges.weight - self.edges.weight.mean((2, 3), keepdim=True)
        # Half precision would round away faint detail on a bright background.
        with torch.autocast(images.device.type, enabled=False):
            images = images.contiguous(memory_format=torch.channels_last)
            x = functional.conv2d(images, _INPUT_GAIN * filters, stride=2)
            fine, *coarse = self.settings(settings)[:, None, None].chunk(3)
            level = functional.avg_pool2d(gentle, 2)
            x = torch.addcmul(x + fine, level, self.brightness.weight[:, 0])
        change = self.encode(x.relu())
        x = change + x.to(change.dtype)
        middle = self.down(x.relu()) + torch.cat(coarse).to(x.dtype)
        middle = self.middle_in(middle.relu()) + middle
        deep = self.deep(functional.avg_pool2d(middle, 2, ceil_mode=True).relu())
        deep = functional.interpolate(deep, scale_factor=2.0)
        middle = middle + deep[..., : middle.shape[-2], : middle.shape[-1]]
        x = self.up(self.middle_out(middle.relu()).relu()) + x
        x = self.decode(x.relu()) + x
        changes, logits = functional.pixel_shuffle(self.out(x.relu()), 2).float().chunk(2, 1)
        return torch.cat([middling, cartoon], 1) + changes / _INPUT_GAIN, logits.sigmoid()


class _Block(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.wide, self.near = _convolution(width, width, dilation), _convolution(width, width)
        self.context = nn.Linear(width, width)

    def forward(self, x: Tensor, kernel: Tensor) -> Tensor:
        # The mean under the kernel tells a thin trail from a broad disc.
        context = self.context((x * kernel).sum((2, 3)))[..., None, None]
        change: Tensor = self.near((self.wide(x.relu()) + context).relu())
        return x + change


class _KernelStep(nn.Module):
    """Guesses a kernel, sees what the data still ask of that guess, and guesses again."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.settings = nn.Linear(SETTINGS, width)
        self.inputs = nn.ModuleList(_convolution(n, width) for n in (CHANGES + 3, CHANGES + 1))
        self.blocks = nn.ModuleList(
            nn.ModuleList(_Block(width, dilation) for dilation in dilations)
            for dilations in ((1, 3), (2, 4, 1))
        )
        self.outputs = nn.ModuleList(_convolution(width, 1) for _ in range(2))

    def forward(
        self,
        kernel: Tensor,
        hints: Tensor,
        changes: Callable[[Tensor], Tensor],
        settings: Tensor,
    ) -> Tensor:
        """Return a better ``(batch, 1, n, n)`` kernel.

        `changes` gives the ``(batch, CHANGES, n, n)`` least-squares steps away from any guess, and
        `hints` are two more steps away from `kernel`.
        """
        height = kernel.square().sum((2, 3), keepdim=True)
        x, guess, more = self.settings(settings)[..., None, None], kernel, [hints]
        for inputs, blocks, output in zip(self.inputs, self.blocks, self.outputs, strict=True):
            seen = (torch.cat([guess, changes(guess), *more], 1) / height).asinh()
            x, more = inputs(seen.contiguous(memory_format=torch.channels_last)) + x, []
            for block in blocks.children():
                x = block(x, kernel)
            guess = guess + height * output(x)
        # A smooth rectifier lets training raise a pixel that is wrongly empty.
        better = functional.softplus(guess / height, beta=80) + 1e-6 * kernel
        return better / better.sum((2, 3), keepdim=True)


class Refiner(nn.Module):
    """See `estimation.planes.refinement` for how the two steps are joined."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width = width
        self.latent_step, self.kernel_step = _LatentStep(width), _KernelStep(width)
