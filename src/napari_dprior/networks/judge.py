"""The network that says how well a kernel matches the blur that an image shows.

The classifier's layers describe the image, a small perceptron describes the kernel, and the
product of the two descriptions is a log-likelihood. So one pass scores any number of kernels.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_dprior.operators.fourier import frequencies

_RADII, _ANGLES = 10, 12
_BANDS = 14
_MATCH = 48
_PROFILE, _SHAPE = 2 * _RADII, 20


class Judge(nn.Module):
    """Scores kernels by their radial profile, and by their elongation and lopsidedness."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.width = width
        self.cr1 = nn.Conv2d(1, width, 3)
        self.cr2 = nn.Conv2d(width, 2 * width, 3)
        self.cr4 = nn.Conv2d(2 * width, 3 * width, 3)
        self.cr6 = nn.Conv2d(3 * width, 4 * width, 3)
        self.cr8 = nn.Conv2d(4 * width, 6 * width + 2, 3)
        self.image = _perceptron(12 * width + 3 * _BANDS, 192, 2 * _MATCH)
        self.profile = _perceptron(_PROFILE, 64, _MATCH - _PROFILE)
        self.shape = _perceptron(_PROFILE + _SHAPE, 96, _MATCH - _SHAPE)

    def describe_images(self, planes: Tensor) -> Tensor:
        """Return a vector for each of ``(batch, 1, h, w)`` planes, of any gain and offset."""
        short = [max(0, 48 - side) for side in planes.shape[-2:]]
        planes = functional.pad(planes, (0, short[1], 0, short[0]), mode="replicate")
        coarse = functional.avg_pool2d(planes, 2)
        slope = sum(coarse.diff(dim=axis).square().mean((2, 3), keepdim=True) for axis in (2, 3))
        planes = (planes - planes.mean((2, 3), keepdim=True)) / (slope + 1e-12) ** 0.5
        filters = self.cr1.weight - self.cr1.weight.mean((2, 3), keepdim=True)
        # Half precision would round away the faint detail of a much blurred image.
        with torch.autocast(planes.device.type, enabled=False):
            x = functional.conv2d(planes, 4 * filters, self.cr1.bias).relu_()
        x = x.contiguous(memory_format=torch.channels_last)
        for layer in (self.cr2, self.cr4, self.cr6):
            x = functional.max_pool2d(layer(x), 2).relu()
        cells = self.cr8(x).float().flatten(2)
        # Each cell says how much it has seen, so that an empty background has no vote.
        attention = functional.softplus(cells[:, :2]).square() + 1e-4
        attention = attention / attention.sum(2, keepdim=True)
        with torch.autocast(planes.device.type, enabled=False):
            pooled = (attention @ cells[:, 2:].relu().log1p().mT).flatten(1)
            pooled = functional.layer_norm(pooled, pooled.shape[1:])
            described: Tensor = self.image(torch.cat([pooled, _bands(planes)], 1))
        return described

    def forward(self, images: Tensor, kernels: Tensor) -> Tensor:
        """Return ``(2, images, kernels)`` log-likelihoods, of the profile and of the shape.

        The arguments come from `describe_images` and `describe_kernels`.
        """
        profile, shape = kernels.split([_PROFILE, _SHAPE], 1)
        # The plain descriptions give training a gradient before the perceptrons have learned.
        sides = [(profile, self.profile(profile)), (shape, self.shape(kernels))]
        return images.unflatten(1, (2, -1)).transpose(0, 1) @ torch.stack(
            [torch.cat(side, 1).T / 2 for side in sides]
        )


def describe_kernels(kernels: Tensor) -> Tensor:
    """Describe ``(count, n, n)`` kernels.

    The description is of their spectra on rings, so a shift changes nothing.
    """
    device, size = kernels.device, kernels.shape[-1]
    radii = 2 ** (torch.arange(_RADII, device=device) / 2 - 6)
    angles = torch.arange(_ANGLES, device=device) * (torch.pi / _ANGLES)
    places = -2j * torch.pi * (torch.arange(size, device=device) - size // 2)[:, None]
    down, across = (
        (places * radii.outer(f(angles)).flatten()).exp() for f in (torch.sin, torch.cos)
    )
    rows = (kernels @ torch.view_as_real(across).flatten(1)).unflatten(-1, (-1, 2))
    otf = (torch.view_as_complex(rows) * down).sum(1).unflatten(1, (_RADII, _ANGLES))
    profile = otf.abs().square().mean(2).sqrt()

    def harmonic(values: Tensor, order: int) -> Tensor:
        waves = torch.stack([(order * angles).cos(), (order * angles).sin()], 1)
        return (values @ waves).flatten(1) / _ANGLES

    skew = (otf[:, 2:7:2].square() * otf[:, 4:9:2].conj()).imag
    shape = [6 * harmonic(otf[:, 2::2].abs(), 2), *(25 * harmonic(skew, n) for n in (1, 3))]
    return torch.cat([3 * profile - 1.5, (profile + 0.03).log() + 1.2, *map(torch.asinh, shape)], 1)


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    layers = [nn.Linear(inputs, hidden), nn.GELU(), nn.Linear(hidden, hidden), nn.GELU()]
    return nn.Sequential(*layers, nn.Linear(hidden, outputs))


def _bands(planes: Tensor) -> Tensor:
    """Return the power and elongation of the spectrum's rings; small filters miss them."""
    height, width = planes.shape[-2:]
    rows, columns = (
        torch.hann_window(side, periodic=False, device=planes.device).mul(3).clamp(max=1)
        for side in (height, width)
    )
    edges = torch.stack([planes - planes.roll(1, axis) for axis in (2, 3)]) * rows.outer(columns)
    spectra = torch.view_as_real(torch.fft.rfft2(edges, norm="ortho")).square().sum((0, 2, -1))
    down, across = frequencies((height, width), planes.device)
    radius, angle = (down.hypot(across) / (2 * torch.pi)).flatten(), down.atan2(across).flatten()
    ring = ((radius.sqrt() - 0.1) * (_BANDS / 0.65)).clamp(0, _BANDS - 1)
    shares = (1 - (ring[:, None] - torch.arange(_BANDS, device=ring.device)).abs()).clamp(min=0)
    waves = torch.stack([torch.ones_like(angle), (2 * angle).cos(), (2 * angle).sin()])
    waves = waves * (2 - (across == 0).float()).expand(height, -1).flatten()
    sums = (spectra.flatten(1)[:, None] * waves) @ (shares / (waves[0] @ shares))
    mean = sums[:, :1] + 1e-5
    return torch.cat([mean.log(), 5 * sums[:, 1:] / mean], 1).flatten(1)
