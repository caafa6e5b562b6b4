"""Blur, expose and process a batch of scenes, on the device that holds them.

Each image is ``(batch, 1, n, n)`` and periodic. Nothing here waits for the device or changes a
shape by chance, so a GPU can replay it as a recorded graph.
"""

import functools
import io
import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile
from scipy import fft
from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.estimator import HAZE_WIDTHS
from napari_dprior.operators.fourier import (
    around_origin,
    frequencies,
    irfft,
    power,
    rfft,
    shape_of,
    transfer,
)
from napari_dprior.operators.kernels import offsets
from napari_dprior.sensor import filters
from napari_dprior.sensor.noise import local_level
from napari_dprior.sensor.spectrum import LOST
from napari_dprior.simulation.bank import Draw
from napari_dprior.simulation.detectors import GAMMA

_PROCESSED_EVERY = 5


class Exposure(NamedTuple):
    """Images as the solvers meet them, at about unit contrast, and their truth."""

    seen: Tensor
    sharp: Tensor
    """As a sharp exposure would have been: with the haze, and clipped as `seen` is."""
    noise: Tensor
    """What the detector and the processing added."""
    unsaturated: Tensor
    deviation: Tensor
    """Of each pixel's noise, as a `Sensor` would take it to be."""
    white: Tensor
    """The value at which each image is clipped."""
    emphasis: Tensor
    """How much an error shows: most in the shadows, if the image is to be coded with a gamma."""
    haze: Tensor
    """``(batch, widths + 1)``: the shares of the light in focus, and at each of `HAZE_WIDTHS`."""


class Dice:
    """Draws a ``(batch, 1, 1, 1)`` value for each image of a batch."""

    def __init__(self, like: Tensor) -> None:
        self._count, self._device = len(like), like.device

    def uniform(self, least: float = 0.0, most: float = 1.0) -> Tensor:
        return torch.empty(self._count, 1, 1, 1, device=self._device).uniform_(least, most)

    def log_uniform(self, least: float, most: float) -> Tensor:
        return self.uniform(math.log(least), math.log(most)).exp()

    def normal(self, deviation: float) -> Tensor:
        return deviation * torch.randn(self._count, 1, 1, 1, device=self._device)

    def chance(self, share: float) -> Tensor:
        return self.uniform() < share


def expose(drawn: Draw, *, for_estimate: bool) -> Exposure:
    """Take an image of each scene, with a microscope or a camera.

    As with `Sensor.observe`, an image `for_estimate` has fresh noise where a filter left none. Its
    blur may also vary a little, and it keeps a camera's gamma.
    """
    dice, specimen = Dice(drawn.scene), drawn.is_specimen
    sharp, haze = _with_haze(drawn.scene, specimen & dice.chance(0.3))
    camera = ~specimen & dice.chance(0.33)
    sharp = torch.where(camera & (sharp < 1), sharp.clamp(min=0) ** GAMMA, sharp)
    clean = _blurred(sharp, drawn.kernel, for_estimate).clamp(min=0)
    brightest = functional.avg_pool2d(clean, 2).amax((2, 3), True).clamp(min=0.01)
    gain = torch.where(specimen, dice.uniform(1, 1.6) / brightest, 1)
    sharp, clean = gain * sharp, gain * clean
    counts = specimen & dice.chance(0.9)
    noise = torch.where(counts, _counting_noise(clean), _bright_noise(clean, camera))
    white = torch.where(dice.chance(0.06), dice.uniform(0.4, 1.1), 1e3).where(specimen, 1)
    white = white.where(specimen | camera | dice.chance(0.6) | (brightest > 1.1), 1e3)
    cut = clean.mean((2, 3), True) * dice.uniform(0.1, 1)
    black = torch.where(specimen, cut.where(dice.chance(0.06 * for_estimate), -1e3), -1e3)
    seen, sharp, clean = (t.maximum(black).minimum(white) for t in (clean + noise, sharp, clean))
    coded = torch.where(camera, seen.clamp(min=0) ** (1 / GAMMA), seen)
    rounded = (255 * coded).round() / 255
    coded = torch.where(~specimen & dice.chance(0.7), rounded, coded)
    jpeg = ~specimen & (dice.uniform() < torch.where(camera, 0.8, 0.08))
    coded = torch.where(jpeg, _compressed(rounded, dice.uniform(70, 99)).clamp(0, 1), coded)
    stays_coded = camera & dice.chance(0.85 if for_estimate else 0.4)
    seen = torch.where(camera & ~stays_coded, coded.clamp(min=0) ** GAMMA, coded)
    sharp, clean = (t.where(~stays_coded, t.clamp(min=0) ** (1 / GAMMA)) for t in (sharp, clean))
    unsaturated = (seen < 0.94 * white) | dice.chance(0.15)
    # A page only touches white, and nothing hides behind it.
    unsaturated |= (
        ~specimen & (brightest < 1.001) & ((clean > 0.94).float().mean((2, 3), True) > 0.1)
    )
    deviation = _fitted_deviation(seen - clean, local_level(seen))
    some = slice(1, None, _PROCESSED_EVERY)
    seen[some], deviation[some] = _processed(seen[some], clean[some], deviation[some], for_estimate)
    smooth = local_level(seen)
    low = smooth.amin((2, 3), True) - dice.uniform(0, 1) * deviation.amin((2, 3), True)
    span = (smooth.amax((2, 3), True) - low + deviation.amax((2, 3), True) + 1e-4) * dice.uniform(
        0.75, 1.15
    )
    slope = (local_level(sharp).clamp(min=0) + 0.02) ** (1 / GAMMA - 1) / GAMMA
    return Exposure(
        seen=(seen - low) / span,
        sharp=(sharp - low) / span,
        noise=(seen - clean) / span,
        unsaturated=unsaturated.float(),
        deviation=deviation / span,
        white=(white - low) / span,
        emphasis=slope.where(camera & ~stays_coded, 1),
        haze=haze,
    )


def smoothed(image: Tensor, width: Tensor | float) -> Tensor:
    """Apply a periodic Gaussian of this deviation."""
    down, across = frequencies(shape_of(image), image.device)
    return _filtered(image, (-0.5 * width**2 * (down.square() + across.square())).exp())


def _filtered(image: Tensor, gains: Tensor) -> Tensor:
    return irfft(rfft(image) * gains, shape_of(image))


def _with_haze(scene: Tensor, hazy: Tensor) -> tuple[Tensor, Tensor]:
    dice, (down, across) = Dice(scene), frequencies(shape_of(scene), scene.device)
    width = dice.log_uniform(4, 20)
    weights = [(-1.5 * (width / one).log().square()).exp() * dice.uniform() for one in HAZE_WIDTHS]
    share = hazy * dice.uniform(0.2, 0.88)
    shares = [1 - share, *(share * weight / (sum(weights) + 1e-9) for weight in weights)]
    squares = down.square() + across.square()
    parts = zip(shares, (0, *HAZE_WIDTHS), strict=True)
    gains = torch.stack([share * (-0.5 * one**2 * squares).exp() for share, one in parts]).sum(0)
    return _filtered(scene, gains), torch.cat(shares, 1).flatten(1)


def _blurred(sharp: Tensor, kernel: Tensor, varying: bool) -> Tensor:
    """Convolve. A `varying` kernel is at times a little distorted towards each side."""
    clean = _filtered(sharp, transfer(kernel, shape_of(sharp)))
    if not varying:
        return clean
    warp = torch.randn_like(kernel[..., :2, :2]) * Dice(sharp).chance(0.25) * 0.06
    other = _filtered(sharp, transfer(distorted(kernel, warp), shape_of(sharp)))
    return clean.lerp(other, torch.linspace(-1, 1, sharp.shape[-1], device=sharp.device))


def distorted(kernel: Tensor, change: Tensor) -> Tensor:
    """Resample kernels under the identity plus a ``(batch, 1, 2, 2)`` `change`."""
    axis = offsets(kernel) / (kernel.shape[-1] // 2)
    points = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    points = points + (points[:, :, None] * change[:, None]).sum(-1)
    kernel = functional.grid_sample(kernel, points, "bicubic", align_corners=True)
    return kernel / kernel.sum((2, 3), True)


def _counting_noise(light: Tensor) -> Tensor:
    """Return that of a camera, a photon counter or an analogue photomultiplier."""
    dice = Dice(light)
    photons = dice.log_uniform(22, 15000).where(dice.chance(0.9), dice.log_uniform(3, 22))
    expected = photons * (light + dice.log_uniform(0.005, 0.6) * dice.chance(0.85))
    counts, kind = torch.poisson(expected), dice.uniform()
    # A photomultiplier's gain is random, and its amplifier smears each pulse along the line.
    pulses = counts + (dice.uniform(0.1, 1) * counts).sqrt() * torch.randn_like(light) - expected
    first, second = dice.uniform(0, 0.8), dice.uniform(0, 0.15)
    lines = [pulses + first * pulses.roll(1, n) + second * pulses.roll(2, n) for n in (2, 3)]
    smeared = lines[0].where(dice.chance(0.5), lines[1]) / (1 + first + second)
    noise = torch.where(kind < 0.28, smeared, counts - expected)
    read = torch.where(kind < 0.28, dice.uniform(0, 0.5), dice.log_uniform(0.7, 4) * (kind < 0.75))
    stripes = dice.uniform(0, 0.15) * torch.randn_like(light[:, :, :1])
    stripes = stripes.where(dice.chance(0.5), stripes.mT)
    return (noise + read * (torch.randn_like(light) + stripes)) / photons


def _bright_noise(light: Tensor, camera: Tensor) -> Tensor:
    dice, grain = Dice(light), torch.randn_like(light)
    level = dice.log_uniform(0.001, 0.02).where(dice.chance(0.7), dice.log_uniform(0.002, 0.045))
    shot = torch.where(camera, 0.99, dice.uniform(0.3, 0.95) * dice.chance(0.4))
    # Demosaicing correlates the noise.
    soft = 0.6 * grain + 2 * smoothed(grain.flip(2), dice.uniform(0.6, 1.2))
    return level * (1 - shot + 2 * shot * light).sqrt() * grain.where(dice.chance(0.85), soft)


def _fitted_deviation(noise: Tensor, clean: Tensor) -> Tensor:
    """Return the noise model that a good measurement would give: a variance linear in the light."""
    above, squares = clean - clean.mean((2, 3), True), noise.square()
    mean = squares.mean((2, 3), True) + 1e-10
    slope = (above * squares).mean((2, 3), True) / (above.square().mean((2, 3), True) + 1e-10)
    return (mean + slope.clamp(min=0) * above).maximum(0.03 * mean).sqrt()


def _processed(
    seen: Tensor, clean: Tensor, deviation: Tensor, for_estimate: bool
) -> tuple[Tensor, Tensor]:
    """Resample, filter or compress. Mostly that is noticed and undone, as `Sensor.observe` does."""
    dice, low = Dice(seen), seen.amin((2, 3), True)
    typical, choice = deviation.mean((2, 3), True), dice.uniform()
    step = (seen.amax((2, 3), True) - low + 1e-6) / dice.uniform(0.5, 1)
    both = torch.stack([seen, clean])
    medians = filters.median(both.flatten(0, 1))
    medians = medians.view_as(both).where(dice.chance(0.75), filters.median(medians).view_as(both))
    both = torch.where(choice < 0.36, medians, _filtered(both, _linear_filter(seen)))
    compressed = _compressed((seen - low) / step, dice.uniform(45, 94)) * step + low
    changed = torch.where(choice < 0.12, compressed, _denoised(seen, typical))
    changed, reference = changed.where(choice < 0.22, both[0]), clean.where(choice < 0.22, both[1])
    count = typical * dice.log_uniform(0.02, 1.2)
    changed = changed.where(dice.chance(0.35), (changed / count).round() * count)
    powers = _smoothed_power((changed - reference) / deviation)
    shares = (powers / powers[..., :1, :1]).clamp(max=2) ** dice.uniform(0.8, 1.1)
    undone = _filtered(changed, ((1 + LOST) / (shares + LOST)).sqrt())
    before = deviation * powers[..., :1, :1].sqrt() * dice.normal(0.12).exp()
    if for_estimate:
        undone += before * _filtered(torch.randn_like(seen), (LOST / (shares + LOST)).sqrt())
    unnoticed = dice.chance(0.3)
    finest = powers[..., len(powers[0, 0]) // 2, None, -1:].sqrt()
    return changed.where(unnoticed, undone), (deviation * finest).where(unnoticed, before)


def _linear_filter(like: Tensor) -> Tensor:
    """Return the gains of a shift, a mean, an unsharp mask, or a smoothing or an enlargement."""
    dice, gains = Dice(like), torch.ones_like(like[..., :1, :1])
    kind, cutoff, order = dice.uniform(), dice.log_uniform(0.7, 3.5), dice.log_uniform(2, 8)
    order, reach = order.where(kind > 0.7, 2), 1 + dice.chance(0.3)
    for axis in frequencies(shape_of(like), like.device):
        part = dice.uniform(0, 0.8)
        shift = (1 - 2 * part * (1 - part) * (1 - axis.cos())).clamp(min=0).sqrt()
        mean = (1 + 2 * axis.cos() + 2 * (reach - 1) * (2 * axis).cos()) / (2 * reach + 1)
        low_pass = (-((axis.abs() / cutoff) ** order)).exp()
        gains = gains * torch.where(kind < 0.3, shift, mean.where(kind < 0.37, low_pass))
    return gains.where((kind < 0.37) | (kind > 0.42), 1 + dice.uniform(0.5, 2) * (1 - gains))


def _denoised(seen: Tensor, deviation: Tensor) -> Tensor:
    """Smooth flat places and keep the edges, as denoisers do (Lee 1980)."""
    dice = Dice(seen)
    means = smoothed(seen, dice.uniform(0.8, 2.2))
    detail = smoothed((seen - means).square(), 1.5).clamp(min=1e-12)
    kept = (1 - deviation.square() * dice.uniform(0.8, 3) / detail).maximum(dice.uniform(0, 0.3))
    return means.lerp(seen, kept)


def _smoothed_power(noise: Tensor) -> Tensor:
    """Return a half spectrum from the autocorrelation at short lags."""
    shape = shape_of(noise)
    lags = around_origin(irfft(power(rfft(noise)), shape), 12) / math.prod(shape)
    taper = (-offsets(lags).square() / 32).exp()
    return transfer(lags * taper.outer(taper), shape).real.clamp(min=1e-4)


def _compressed(image: Tensor, quality: Tensor) -> Tensor:
    """Round the cosine transform of each block as JPEG does, for values from 0 to 1."""
    waves, table = _jpeg_tables(image.device)
    steps = table * torch.where(quality < 50, 50 / quality, 2 - quality / 50)
    steps = steps.round().clamp(min=1)[:, :, None, None] / 255
    blocks = image.unfold(2, 8, 8).unfold(3, 8, 8) - 0.5
    blocks = waves.T @ (((waves @ blocks @ waves.T) / steps).round() * steps) @ waves
    return (255 * (blocks + 0.5)).round().transpose(3, 4).reshape(image.shape) / 255


@functools.cache
def _jpeg_tables(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the cosine transform, and the standard steps, which a file of quality 50 holds."""
    Image.new("L", (8, 8)).save(file := io.BytesIO(), "JPEG", quality=50)
    steps = np.reshape(JpegImageFile(io.BytesIO(file.getvalue())).quantization[0], (8, 8))
    waves = fft.dct(np.eye(8), axis=0, norm="ortho")
    return torch.tensor(waves).float().to(device), torch.tensor(steps).float().to(device)
