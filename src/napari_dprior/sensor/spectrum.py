"""The spectrum of noise that was interpolated, filtered or compressed after the detector.

A detector's noise is white, so the spectrum of the noise is that of the filter, which blurred the
specimen too. Dividing it out gives back an image as the detector saw it: its blur is the optics'
alone, and its noise is white, as the solvers and the networks expect.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import fft
from torch import Tensor
from torch.nn import functional

from napari_dprior.array_types import Pixels
from napari_dprior.networks.noise_meter import BINS, describe_blocks
from napari_dprior.networks.weight_files import Networks
from napari_dprior.operators.fourier import Shape, fast_size, irfft, rfft, shape_of
from napari_dprior.sensor import filters
from napari_dprior.sensor.noise import NOISE_FLOOR

# Log-odds. A raw image must keep its result, so a doubtful one counts as raw. A mistake costs more
# the more it undoes, so this much is needed for each factor of e that the noise has lost.
_SURE = 3.0
# The costly mistakes are print and grain in photographs, which a z-stack does not hold.
_SURE_OF_A_STACK = 2.0
# No sharpening raises the noise's power so many times. Such a reading comes from hot pixels.
_MAX_GAIN = 10.0
# Where the filter left less of the noise than this share, it is not undone.
LOST = 0.02
# Where it left less than this, a restoration would mostly guess. A volume's has more to go on.
_WEAK_IN_A_PLANE, _WEAK_IN_A_VOLUME = 0.2, 0.06
# Where it left more than this, the noise counts as level.
_LEVEL = 0.55
# Interpolation lets the noise reach about this far, in cycles for each of the detector's pixels.
_REACH_OF_INTERPOLATION = 0.69
# In pixels: how far borders are mirrored, and how far undoing a filter widens a kernel.
_MARGIN, _SPREAD = 16, 4
# Along z: how many planes apart the noise is taken to be independent, and the correlation of
# neighbours that shows a filter.
_MAX_LAGS, _MIN_CORRELATION = 6, 0.2
_MIN_VOXELS = 4000
# Detail with this many times the median energy belongs to the specimen.
_SPECIMEN = 8


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """The power of an image's noise from 0 to Nyquist's frequency, down and across."""

    shares: Pixels
    """Of the power at the lowest frequencies."""
    variance: float
    """That of the white noise which the filter was given."""
    axial: Pixels | None = None
    """The same shares along z, if a stack was filtered along it."""

    @classmethod
    def measure(cls, plane: Tensor) -> "NoiseSpectrum | None":
        """Measure ``(..., h, w)`` at unit contrast. Return None if the noise is a detector's."""
        if (features := describe_blocks(plane)) is None:
            return None
        logs, logit = Networks(plane.device).noise_meter(features[None])
        powers = logs[0].exp().cpu().numpy()
        variance = float(powers[0, 0])
        is_stack = plane.numel() > math.prod(plane.shape[-2:])
        needed = (
            _SURE_OF_A_STACK if is_stack else _SURE * max(1, math.log(variance / powers.mean()))
        )
        if logit.item() < needed or variance < NOISE_FLOOR**2:
            return None
        return cls(powers / variance, variance) if powers.mean() < _MAX_GAIN * variance else None

    @property
    def enlargement(self) -> int:
        """How many pixels along a side hold as much as one of the detector's."""
        kept = np.argwhere(self.shares > 1.5 * LOST).max() + 0.5
        return max(1, int(_REACH_OF_INTERPOLATION * 2 * (len(self.shares) - 1) / kept))

    @property
    def is_enlarged(self) -> bool:
        """Whether the noise is level and then ends, as after interpolation but not smoothing."""
        third = round((len(self.shares) - 1) / 3)
        return self.enlargement > 2 or (self.enlargement == 2 and self.shares[0, third] > _LEVEL)

    @property
    def step(self) -> int:
        """How many pixels apart the finest detail still holds noise, and little of the specimen."""
        return (self.enlargement + 1) // 2

    @property
    def gain(self) -> float:
        """The deviation that the filter left of a noise of 1."""
        along_z = 1.0 if self.axial is None else self.axial.mean()
        return float(_on_grid(self.shares, (64, 64)).mean().item() * along_z) ** 0.5

    def whitened(self, image: Tensor) -> Tensor:
        """Undo the filter, as far as it left anything."""
        return self._applied(image, lambda shares: (1 + LOST) / (shares + LOST))

    def filtered(self, image: Tensor) -> Tensor:
        """Apply the filter."""
        return self._applied(image, lambda shares: (shares + LOST) / (1 + LOST))

    def confined(self, image: Tensor) -> Tensor:
        """Fade the frequencies that the filter left too weak to restore with a rough kernel."""
        weak = _WEAK_IN_A_VOLUME if image.ndim == 3 else _WEAK_IN_A_PLANE
        return self._applied(image, lambda shares: (1 + weak) * shares / (shares + weak))

    def lost_noise(self, like: Tensor) -> Tensor:
        """Return what makes a `whitened` image's noise white again, for a deviation of 1."""
        generator = torch.Generator().manual_seed(0)

        def grain() -> Tensor:
            return torch.randn(like.shape, generator=generator).to(like.device)

        lost = _across(grain(), LOST / (self.shares + LOST))
        if self.axial is None:
            return lost
        share = LOST / (self.axial + LOST)
        return _along_z(lost, 1 - share) + _along_z(grain(), share)

    def _applied(self, image: Tensor, power_of: Callable[[Pixels], Pixels]) -> Tensor:
        image = _across(image, power_of(self.shares))
        return image if self.axial is None else _along_z(image, power_of(self.axial))

    def taken_out_of(self, kernel: Pixels) -> Pixels:
        """Return what is left of a kernel that holds the filter too. It may dip under zero."""
        return self.whitened(functional.pad(torch.tensor(kernel), (_SPREAD,) * 4)).numpy()


def axial_spectrum(volume: Tensor, step: int) -> Pixels | None:
    """Return the noise's power along z, with a mean of 1, or None if the planes share no noise.

    It is read from the finest detail of every `step`-th pixel, in the flattest places.
    """
    planes = volume[:, None, ::step, ::step]
    if (lags := min(_MAX_LAGS, len(planes) // 2)) < 3:
        return None
    detail = planes.diff(2, -2).diff(2, -1)
    slopes = filters.squared_slopes(planes, 2)
    slopes = slopes[..., 1:-1, 1:-1].nan_to_num(torch.inf).masked_fill(detail == 0, torch.inf)
    # Each pair of planes is judged alike, so that the choice favours no lag.
    relief = slopes.unfold(0, lags + 1, 1).amax(-1)
    if (usable := relief[relief.isfinite()]).numel() < _MIN_VOXELS:
        return None
    calm = relief <= usable[:: 1 + len(usable) // 10**5].quantile(0.25)
    runs = detail.unfold(0, lags + 1, 1)[calm]
    energies = runs.square().mean(1)
    runs = runs[energies < _SPECIMEN * energies.median()]
    # Differences leave out the camera's fixed pattern, which every plane has.
    apart = np.array(
        [(runs[:, n:] - runs[:, :-n]).square().mean().item() for n in range(1, lags + 1)]
    )
    correlations = 1 - apart / (apart[-1] + 1e-30)
    if not correlations[0] > _MIN_CORRELATION:
        return None
    waves = np.cos(np.outer(np.linspace(0, np.pi, BINS), np.arange(1, lags + 1)))
    return np.asarray((1 + 2 * waves @ correlations).clip(0))


def _along_z(volume: Tensor, powers: Pixels) -> Tensor:
    """Filter the first axis, with mirrored ends."""
    waves = fft.dct(np.eye(depth := len(volume)), axis=0, norm="ortho")
    gains = np.interp(np.arange(depth) / depth, np.linspace(0, 1, BINS), np.sqrt(powers))
    return torch.tensordot(volume.new_tensor(waves.T * gains @ waves), volume, 1)


def _across(planes: Tensor, powers: Pixels) -> Tensor:
    """Filter the last two axes, with mirrored borders."""
    height, width = shape_of(planes)
    margin = min(_MARGIN, height - 1, width - 1)
    shape = fast_size(height + 2 * margin), fast_size(width + 2 * margin)
    more = 0, shape[1] - width - 2 * margin, 0, shape[0] - height - 2 * margin
    transfer, result = (
        _on_grid(np.sqrt(powers), shape).to(planes.device),
        planes.new_empty(planes.shape),
    )
    for index in np.ndindex(planes.shape[:-2]):  # One at a time, since a volume is large.
        padded = functional.pad(planes[index][None], (margin,) * 4, mode="reflect")
        spectrum = rfft(functional.pad(padded, more, mode="replicate")) * transfer
        result[index] = irfft(spectrum, shape)[0, margin:, margin:][:height, :width]
    return result


def _on_grid(gains: Pixels, shape: Shape) -> Tensor:
    """Interpolate to the frequencies of a half spectrum."""
    known = np.linspace(0, 0.5, len(gains))
    down, across = (
        np.array([np.interp(np.abs(wanted), known, one) for one in np.eye(len(gains))], np.float32)
        for wanted in (np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))
    )
    return torch.tensor(down).T @ torch.tensor(gains).float() @ torch.tensor(across)
