"""The blurred-or-sharp classifier of Li et al. (2018), and its use as a prior."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_dprior.networks.execution import half_precision, in_strips

STRIDE = 8
"""Pixels of the image for each cell of the C9 map."""

HALO = 32
"""Pixels around a cell that it depends on."""

PIXELS_AT_ONCE = 2**23
"""Pixels times channels that one pass may hold."""

PAPER_WIDTH = 64

# Files of version 2 learned from patches alone, and a whole image is surer by this factor.
_WHOLE_IMAGE = 1.77
# Differences between neighbours are a small part of unit contrast.
_INPUT_GAIN = 10.0


class Classifier(nn.Module):
    """Layers CR1 to S11 of the paper, for ``(batch, 1, height, width)`` of unit contrast.

    Files of format version 1 have one width throughout. Those of version 2 have a further layer,
    E9, which is kept but not used.
    """

    def __init__(self, width: int = PAPER_WIDTH, version: int = 3) -> None:
        super().__init__()
        self.width, self.version = width, version
        # Layers after a pooling cost little, so a narrow network widens there.
        middle, deep = (
            max(width, min(PAPER_WIDTH, n * width)) if version > 1 else width for n in (2, 4)
        )
        self.cr1 = nn.Conv2d(1, width, 3, padding=1, padding_mode="replicate")
        self.cr2 = nn.Conv2d(width, width, 3, padding=1)
        self.cr4 = nn.Conv2d(width, middle, 3, padding=1)
        self.cr6 = nn.Conv2d(middle, deep, 3, padding=1)
        self.cr8 = nn.Conv2d(deep, deep, 3, padding=1)
        self.c9 = nn.Conv2d(deep, 1, 3, padding=1)
        self.e9 = nn.Conv2d(deep, 1, 3, padding=1) if version == 2 else None

    @property
    def sureness(self) -> float:
        """The factor on the mean logit of a whole image, which outweighs a patch."""
        return _WHOLE_IMAGE if self.version == 2 else 1.0

    def features(self, image: Tensor) -> Tensor:
        """Return the output of CR8."""
        # Zero-mean filters make the network blind to the image's offset.
        filters = self.cr1.weight - self.cr1.weight.mean((2, 3), keepdim=True)
        # Half precision would round away the small differences that these filters see.
        with torch.autocast(image.device.type, enabled=False):
            x = _first_layer(image, _INPUT_GAIN * filters, self.cr1.get_parameter("bias"))
        for layer in (self.cr2, self.cr4, self.cr6):
            # Pooling commutes with the ReLU, which then has a quarter of the pixels.
            x = functional.max_pool2d(layer(x), 2, ceil_mode=True).relu()
        return self.cr8(x).relu_()

    def activation(self, image: Tensor) -> Tensor:
        """Return the C9 map: positive where the image looks blurred."""
        return self.c9(self.features(image))

    def logit(self, image: Tensor) -> Tensor:
        """Return G10, the mean of the C9 map, for each image of the batch."""
        return self.activation(image).float().mean((1, 2, 3))

    def forward(self, image: Tensor) -> Tensor:
        """Return S11, the probability that each image of the batch is blurred."""
        return self.logit(image).sigmoid()

    def sharpen(
        self, planes: Tensor, distance: float, check: Callable[[], None] = lambda: None
    ) -> Tensor:
        """Move planes down the logit by `distance`, as a root mean square.

        The probability's own gradient vanishes with the pixel count and the sigmoid, so
        this follows the logit's, normalised: ``u <- u - distance g / rms(g)``.
        """

        def slope(strip: Tensor) -> Tensor:
            check()
            with torch.enable_grad(), half_precision(strip.device):
                strip = strip.detach().requires_grad_()
                return torch.autograd.grad(self.activation(strip).sum(), strip)[0]

        slopes = in_strips(slope, planes, PIXELS_AT_ONCE // self.width, HALO)
        size = slopes.square().mean((-2, -1), keepdim=True).sqrt()
        return planes - slopes * (distance / (size + 1e-12))


def _first_layer(image: Tensor, filters: Tensor, bias: Tensor) -> Tensor:
    """Return CR1 with its channels last. From one channel, a product is quicker than `conv2d`."""
    height, width = image.shape[-2:]
    padded = functional.pad(image, (1, 1, 1, 1), mode="replicate")
    shifted = [padded[..., y : y + height, x : x + width] for y in range(3) for x in range(3)]
    neighbours = torch.cat(shifted, 1).flatten(2).mT
    found = torch.baddbmm(bias, neighbours, filters.flatten(1).T.expand(len(image), -1, -1))
    return found.relu_().unflatten(1, (height, width)).permute(0, 3, 1, 2)
