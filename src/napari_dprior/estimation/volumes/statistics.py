"""What the classifier is shown of a trial restoration: statistics of the whole crop.

A wrong PSF changes every place of a restoration only a little, but all of them alike. Sums over
bands of frequencies bring that out.
"""

import functools

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.array_types import Index
from napari_dprior.operators.fourier import power
from napari_dprior.operators.volume import VolumeBlur, frequencies
from napari_dprior.psf.mismatch import restoring_filter
from napari_dprior.psf.widths import extents
from napari_dprior.restoration.volume_stages import Stage
from napari_dprior.sensor.observation import Observation

# Between the bands, in cycles a voxel.
_ALONG, _ACROSS = (0.035, 0.09, 0.18), (0.03, 0.06, 0.11, 0.18, 0.28)
_BANDS = (len(_ALONG) + 1) * (len(_ACROSS) + 1)
# The rim of a crop is lit from outside, so it is faded out over this many voxels.
_FADE = (5, 8, 8)
_QUANTILES = (0.1, 0.3, 0.5, 0.8, 0.95, 0.995)


def statistics(crop: Observation, blur: VolumeBlur, stage: Stage, expected: Tensor) -> Tensor:
    """Describe the first stage of a crop's restoration, which explains it as `expected`."""
    middle, shape = len(blur.otfs) // 2, blur.shape
    otf = blur.otfs[middle]
    bands = _bands(shape, otf.device)
    counts = torch.bincount(bands, minlength=_BANDS).clamp(min=1)

    def mean(values: Tensor) -> Tensor:
        return values.new_zeros(_BANDS).index_add_(0, bands, values.flatten()) / counts

    def correlation(first: Tensor, second: Tensor) -> Tensor:
        return (
            mean((first * second.conj()).real)
            / (mean(power(first)) * mean(power(second)) + 1e-20).sqrt()
        )

    _, earlier, restored, stack = stage.volumes
    residual = crop.residual(expected) / crop.noise.typical
    # The square shows how sharp the bright peaks are, and the root how the dark places are filled.
    volumes = (
        stack,
        earlier,
        restored,
        residual,
        restored.square() / restored.max(),
        restored.sqrt(),
    )
    seen, early, sharp, left, peaks, dark = (
        spectrum(v, shape) / stack.numel() ** 0.5 for v in volumes
    )
    strength = mean(power(sharp)) + 1e-6
    parts = [
        (mean(power(otf)) + 1e-7).log(),
        (mean(power(seen)) + 1e-3).log(),
        (strength / strength[:3].mean()).log(),
        (mean(power(early)) / strength + 1e-3).log(),
        (mean(power(left)) + 1e-3).log(),
        (20 * mean((left * restoring_filter(otf) * sharp.conj()).real) / strength).asinh(),
        *((0.99 * correlation(other, sharp)).atanh() for other in (peaks, dark)),
        correlation(left * otf.conj(), peaks),
        *(_levels(volume) for volume in (stack, earlier, restored)),
        extents(blur.psfs[middle]),
    ]
    return torch.cat(parts).nan_to_num(0, 0, 0)


def spectrum(volume: Tensor, shape: Index) -> Tensor:
    """Return the spectrum of a crop in a larger frame, without its mean and its rim."""
    volume = volume - volume.mean()
    for axis, (side, fade) in enumerate(zip(volume.shape, _FADE, strict=True)):
        places = torch.arange(side, device=volume.device) + 0.5
        window = (places.minimum(side - places) / min(fade, side / 3)).clamp(max=1)
        volume = volume * (window * torch.pi / 2).sin().square().view(-1, *[1] * (2 - axis))
    return torch.fft.rfftn(volume, shape)


@functools.lru_cache(maxsize=4)
def _bands(shape: Index, device: torch.device) -> Tensor:
    z, y, x = frequencies(shape, device)
    along = torch.bucketize(z.abs(), z.new_tensor(_ALONG))
    return (
        along * (len(_ACROSS) + 1) + torch.bucketize(y.hypot(x), z.new_tensor(_ACROSS))
    ).flatten()


def _levels(volume: Tensor) -> Tensor:
    """Return how the light is shared between dark and bright places, and their scale."""
    cells = functional.avg_pool3d(volume[None], (1, 2, 2), ceil_mode=True).flatten()
    scale = cells.square().mean().sqrt() + 1e-3
    quantiles = cells.quantile(cells.new_tensor(_QUANTILES)) / scale
    return torch.cat([(30 * quantiles).asinh() / 2, scale.log()[None] / 2])
