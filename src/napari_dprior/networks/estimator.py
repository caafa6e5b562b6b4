"""The network that says what the blur is. `estimation.planes.inference` prepares its inputs.

The paper's classifier takes a first look, and a head on it draws a kernel. Each further look is one
round of the paper's alternation, with a network in both halves. Whatever is read from the image
is a mean over places, so the evidence of several crops or frames adds up.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from napari_dprior.networks.classifier import Classifier
from napari_dprior.operators.kernels import offsets

KINDS = ("none", "diffraction", "defocus", "aberration", "Gaussian", "drift", "irregular")
HAZE_WIDTHS = (3.0, 6.0, 12.0, 24.0)
"""The deviations, in pixels, of the Gaussians that make up a skirt of out-of-focus light."""
OPINIONS = (len(KINDS), 1 + len(HAZE_WIDTHS), 1, 1, 1, 1, 1)
"""The sizes of the fields of `inference.Opinion`."""
SETTINGS, IMAGES, LATENTS, HINTS = 8, 8, 2, 2
CHANGES = 2 * LATENTS
"""Each latent image asks for a bold and a cautious change of the kernel."""

RINGS, _ORDERS = 22, 4
_MODES = RINGS * (2 * _ORDERS - 1)
_HEADS, _POOLED, _SUMMARY = 4, 128, 384
_U_NET_STRIDE = 16
# Under this share of a kernel's typical height, its values are on a linear scale.
_FAINT = 0.03
# A cautious kernel is a blend of the likeliest one at these scales.
_SCALES = (1.0, 0.75, 0.5, 0.2)


def _convolution(inputs: int, outputs: int, dilation: int = 1) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation, bias=False)


def _quiet(layer: nn.Conv2d | nn.Linear) -> nn.Module:
    """Let a layer start with little effect."""
    for parameter in layer.parameters():
        parameter.data *= 0.05
    return layer


def _in_full_precision(layer: nn.Module, x: Tensor) -> Tensor:
    with torch.autocast(x.device.type, enabled=False):
        result: Tensor = layer(x.float())
    return result


@functools.lru_cache(maxsize=64)
def _polar_basis(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return ``(modes, pixels)`` rings times angular waves, and the same for taking means."""
    axis = torch.arange(size, device=device) - size // 2
    down, across = axis[:, None].float(), axis.float()
    place = (5.8 * (down.hypot(across) / 2.5).asinh()).clamp(max=RINGS - 1)
    rings = (1 - (place - torch.arange(RINGS, device=device)[:, None, None]).abs()).clamp(min=0)
    angles = torch.arange(1, _ORDERS, device=device)[:, None, None] * down.atan2(across)
    waves = torch.cat([angles.cos(), angles.sin()]) * (place > 0)
    basis = torch.cat([rings[None], waves[:, None] * rings]).flatten(2)
    return basis.flatten(0, 1), (basis / (rings.sum((1, 2))[:, None] + 0.3)).flatten(0, 1)


def polar_means(squares: Tensor) -> Tensor:
    """Describe ``(batch, channels, n, n)`` by their means and angular waves on rings."""
    return (squares.flatten(2) @ _polar_basis(squares.shape[-1], squares.device)[1].T).flatten(1)


class _Attention(nn.Module):
    """Pools cells. Each says how much it has seen, so that an empty background has no vote."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.cells = nn.Conv2d(width, _HEADS + _POOLED, 1)

    def forward(self, features: Tensor, groups: int) -> Tensor:
        """Return a vector for each of the `groups` of successive planes."""
        weights, values = self.cells(features).float().flatten(2).split([_HEADS, _POOLED], 1)
        weights = (functional.softplus(weights).square() + 1e-4)[:, :, None]
        sums = (weights * values.relu().log1p().unflatten(1, (_HEADS, -1))).mean(-1)
        sums, weights = (t.unflatten(0, (groups, -1)).mean(1) for t in (sums, weights.mean(-1)))
        return torch.cat([2 * sums / weights, weights.log() / 2], 2).flatten(1)


class _Head(nn.Module):
    """Sums the evidence up, and draws the smooth kernel that it suggests."""

    def __init__(self, squares: int, layers: int) -> None:
        super().__init__()
        self.enter = nn.Linear(_HEADS + _POOLED + SETTINGS, _SUMMARY)
        self.rings = nn.Linear(squares * _MODES, _SUMMARY, bias=False)
        self.inner = nn.ModuleList(nn.Linear(_SUMMARY, _SUMMARY) for _ in range(layers))
        self.modes = _quiet(nn.Linear(_SUMMARY, _MODES))

    def forward(
        self, pooled: Tensor, settings: Tensor, rings: Tensor, size: int
    ) -> tuple[Tensor, Tensor]:
        x = self.enter(torch.cat([pooled, settings], 1)) + self.rings(rings)
        for layer in self.inner:
            x = x + layer(functional.silu(functional.layer_norm(x, (_SUMMARY,))))
        summary, basis = functional.layer_norm(x, (_SUMMARY,)), _polar_basis(size, x.device)[0]
        falling = torch.arange(RINGS, device=x.device) * -0.6
        logits = 2 * self.modes(summary) @ basis + falling @ basis[:RINGS]
        return summary, logits.softmax(1).view(-1, 1, size, size)


class _Block(nn.Module):
    def __init__(self, width: int, dilation: int = 1) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width, dilation), _convolution(width, width)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        inner = self.first(x.relu())
        if context is not None:
            inner = inner + context.to(inner.dtype)[..., None, None]
        change: Tensor = self.second(inner.relu_())
        return x + change


class _LatentStep(nn.Module):
    """A U-Net that turns Wiener restorations into sharp images, and describes what it saw."""

    def __init__(self, width: int) -> None:
        super().__init__()
        widths = [width * n for n in (1, 2, 3, 4)]
        pairs = list(itertools.pairwise(widths))
        self.settings = nn.Sequential(
            nn.Linear(SETTINGS + 2, 64), nn.SiLU(), nn.Linear(64, sum(widths))
        )
        self.enter = nn.Conv2d(IMAGES, width, 4, 2, 1, bias=False)
        self.encode = nn.ModuleList(_Block(n) for n in widths)
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2, bias=False) for a, b in pairs)
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1, bias=False) for a, b in pairs)
        self.decode = nn.ModuleList(_Block(n) for n in widths[:-1])
        self.leave = _quiet(_convolution(width, 8 * LATENTS))
        self.attention = _Attention(widths[1])
        self._widths = widths

    def forward(self, images: Tensor, settings: Tensor, groups: int) -> tuple[Tensor, ...]:
        """Return changes to a restoration, how far each pixel's edges count, and pooled cells."""
        height, width = images.shape[-2:]
        images = functional.pad(images, (0, -width % _U_NET_STRIDE, 0, -height % _U_NET_STRIDE))
        contexts = self.settings(settings).split(self._widths, 1)
        x, skips = self.enter(images.contiguous(memory_format=torch.channels_last)), []
        for level, block in enumerate(self.encode):
            x = block(self.down[level - 1](x) if level else x, contexts[level])
            skips.append(x)
        for level in (2, 1, 0):
            finer = functional.interpolate(self.up[level](x), scale_factor=2.0, mode="nearest")
            x = skips[level] = self.decode[level](finer.to(x.dtype) + skips[level])
        drawn = functional.pixel_shuffle(self.leave(x), 2)[..., :height, :width].float()
        pooled = self.attention(skips[1][..., : height // 4, : width // 4], groups)
        return drawn[:, :LATENTS], drawn[:, LATENTS:].sigmoid(), pooled


class _KernelStep(nn.Module):
    """Guesses a kernel, sees what the data still ask of that guess, and guesses again."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.enter = nn.ModuleList(_convolution(n, width) for n in (16, 8))
        self.blocks = nn.ModuleList(_Block(width, dilation) for dilation in (1, 3, 2, 4))
        self.summary = nn.Linear(_SUMMARY, 4 * width)
        self.context = nn.ModuleList(nn.Linear(2 * width, width) for _ in self.blocks)
        self.leave = nn.ModuleList(_quiet(nn.Conv2d(width, CHANGES + 2, 1)) for _ in range(2))

    def forward(
        self, kernel: Tensor, hints: Tensor, changes: Callable[[Tensor], Tensor], summary: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return a kernel of any shape, and a description of it."""
        height, contexts = kernel.square().sum((2, 3), True), self.summary(summary).chunk(4, 1)
        guess, x = kernel, kernel.new_zeros(())
        for turn in range(2):
            share, steps = guess / height, (changes(guess) / height).asinh()
            seen = [
                share.asinh(),
                steps,
                (torch.cat([share, steps[:, :2]], 1) / _FAINT).asinh() / 3,
            ]
            if not turn:
                seen += [hints, (hints / _FAINT).asinh() / 3]
            entered = self.enter[turn](torch.cat(seen, 1).to(memory_format=torch.channels_last))
            x = entered + x.to(entered.dtype)
            for n in (2 * turn, 2 * turn + 1):
                x = self.blocks[n](x, contexts[n] + self.context[n](_under(x, guess)))
            gates, added, logs = _in_full_precision(self.leave[turn], x).split([CHANGES, 1, 1], 1)
            linear = share + ((gates + 0.03) * steps).sum(1, True) + added / 3 - 0.1
            logits = (linear / _FAINT).asinh() + 2 * logs
            guess = logits.flatten(1).softmax(1).view_as(kernel)
        return guess, _under(x, guess)


def _under(features: Tensor, kernel: Tensor) -> Tensor:
    """Return the means under a kernel and over its frame, which tell a trail from a disc."""
    beneath = (features * kernel.detach().to(features.dtype)).sum((2, 3))
    return torch.cat([beneath, features.mean((2, 3))], 1).float()


class Estimator(nn.Module):
    """Planes are ``(planes, 1, h, w)``, and successive ones share each ``(kernels, 1, n, n)``."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width, kernel_width = width, 3 * width // 2
        self.classifier = Classifier(width // 2)
        self.attention = _Attention(self.classifier.cr8.out_channels)
        self.first_head, self.head = _Head(2, 1), _Head(6, 3)
        self.latent_step, self.kernel_step = _LatentStep(width), _KernelStep(kernel_width)
        self.opinions = nn.Sequential(
            nn.Linear(_SUMMARY + 2 * kernel_width, 192),
            nn.SiLU(),
            _quiet(nn.Linear(192, 1 + len(_SCALES) + sum(OPINIONS))),
        )

    def first_kernel(self, features: Tensor, settings: Tensor, rings: Tensor, size: int) -> Tensor:
        """Draw kernels from the classifier's `features`, and the spectrum's `polar_means`."""
        pooled = self.attention(features, len(settings))
        with torch.autocast(features.device.type, enabled=False):
            kernel: Tensor = self.first_head(pooled, settings, rings, size)[1]
        return kernel

    def next_kernel(
        self,
        kernel: Tensor,
        hints: Tensor,
        changes: Callable[[Tensor], Tensor],
        evidence: tuple[Tensor, Tensor, Tensor],
        precision: torch.autocast,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the likeliest kernel, a cautious form of it, the smooth one, and opinions.

        `changes` gives the least-squares steps away from any guess. The `evidence` is the latent
        step's pooled cells, the settings and the spectrum's `polar_means`.
        """
        height, (pooled, settings, rings) = kernel.square().sum((2, 3), True), evidence
        own = torch.cat([kernel / _FAINT / 10, 10 * changes(kernel)[:, ::2], hints[:, :1]], 1)
        rings = torch.cat([rings, polar_means((own / height).asinh())], 1)
        summary, smooth = self.head(pooled, settings, rings, kernel.shape[-1])
        hints = torch.cat([hints[:, :1] / height, hints[:, 1:], smooth.detach() / height], 1)
        hints = torch.cat([hints, kernel.flip(2, 3) / height], 1).asinh()

        def exact_changes(guess: Tensor) -> Tensor:
            with torch.autocast(guess.device.type, enabled=False):
                return changes(guess)

        with precision:
            free, described = self.kernel_step(kernel, hints, exact_changes, summary)
        opinions = self.opinions(torch.cat([summary, described.asinh()], 1))
        smoothness, doubts, opinions = opinions.tensor_split([1, 1 + len(_SCALES)], 1)
        likeliest = free.lerp(smooth, (2 * smoothness[..., None, None] - 1).sigmoid())
        # The cautious kernel is judged by its restoration, which must not make the search timid.
        basis = likeliest.detach().lerp(likeliest, 0.35)
        shares = torch.cat([doubts[:, :1] + 2.5, doubts[:, 1:]], 1).softmax(1)[..., None, None]
        copies = torch.cat([_shrunk(basis, scale) for scale in _SCALES], 1)
        return likeliest, (shares * copies).sum(1, True), smooth, opinions


def _shrunk(kernel: Tensor, scale: float) -> Tensor:
    """Move each kernel's light towards the middle."""
    places = offsets(kernel)
    shares = (1 - (places[:, None] - scale * places).abs()).clamp(min=0)
    return shares @ kernel @ shares.mT


# The network that says what a restoration would gain, with a kernel and with narrower ones.
# A specimen's own softness passes for blur, so the estimator's kernel holds both. Removing all
# of it would shrink beads to points.

SOFTNESSES = (0.0, 0.45, 0.7, 1.0, 1.4, 2.0)
"""The deviations, in pixels, of the Gaussians that may be taken out of a kernel."""
INPUTS = SETTINGS + sum(OPINIONS) + 4 * RINGS
# In decibels.
_TEMPERATURE = 0.1
# The forecast may be wrong about the specimen, so this share of the whole kernel always stays.
_HEDGE = 0.17


class Forecast(NamedTuple):
    """A row for each kernel. The first two have a column for each of the `SOFTNESSES`."""

    gains: Tensor
    """Decibels over the image as it is."""
    harms: Tensor
    """The log-odds of a loss of more than half a decibel."""
    sharp: Tensor
    """The log-odds that there is no blur."""

    def choice(self, margin: float = 0.0) -> Tensor:
        """Weigh the softnesses. Near ties are blended, so that the kernel does not jump.

        The whole kernel is credited with ``margin`` decibels more than its forecast.
        """
        whole = (self.gains.new_tensor(SOFTNESSES) == 0).float()
        return ((self.gains + margin * whole) / _TEMPERATURE).softmax(1).lerp(whole, _HEDGE)


def predictor_inputs(opinion: Sequence[Tensor], kernels: Tensor) -> Tensor:
    """Join the estimator's opinion and the radial transfer of ``(batch, n, n)`` kernels."""
    phases = torch.linspace(-math.pi, math.pi, 63, device=kernels.device).outer(offsets(kernels))
    cosines, sines = phases.cos(), phases.sin()
    real = cosines @ kernels @ cosines.T - sines @ kernels @ sines.T
    passed = real.hypot(sines @ kernels @ cosines.T + cosines @ kernels @ sines.T)
    # The fourth power shows the sharpest direction, which bounds the softness.
    means = polar_means(torch.stack([passed, passed**4, (passed + 3e-3).log()], 1))
    plain, sharpest, logarithm = means.unflatten(1, (3, -1))[..., :RINGS].unbind(1)
    *answers, image = opinion
    return torch.cat(
        [image, torch.cat(answers, 1) / 3, plain, sharpest.clamp(min=0) ** 0.25, logarithm / 3], 1
    )


class GainPredictor(nn.Module):
    """A perceptron on `predictor_inputs`."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        self.width = width
        self.layers = nn.Sequential(
            nn.BatchNorm1d(INPUTS, eps=3e-3, affine=False),
            nn.Dropout(0.15),
            nn.Linear(INPUTS, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 2 * len(SOFTNESSES) + 1),
        )

    def forward(self, inputs: Tensor) -> Forecast:
        steps, harms, sharp = self.layers(inputs).split(len(SOFTNESSES), 1)
        return Forecast(steps.cumsum(1), harms, sharp[:, 0])
