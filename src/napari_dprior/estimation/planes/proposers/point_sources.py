"""Kernels cut from the image: a bead or a punctum is a picture of the blur."""

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation.planes.candidate import Candidate, Source
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import fast_size, irfft, rfft, shape_of, transfer
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.psf import shapes
from napari_dprior.restoration.richardson_lucy import RichardsonLucy, after
from napari_dprior.sensor import filters
from napari_dprior.sensor.observation import Observation

_SIDE, _HALF = 448, 17
_LEAST_SOURCES = 4
_MOST_SOURCES = 80
_SPACING = 7
# The share of a typical source's variance, noise aside, that the mean picture must explain.
_LEAST_LIKENESS = 0.55
# Real sources are not points, so each of these deviations is tried for their own size.
_SOURCE_WIDTHS = (0.5, 0.65, 0.8, 1.0, 1.25, 1.6, 2.1)


def from_point_sources(clues: Clues, monitor: Monitor) -> list[Candidate]:
    """Propose the mean of the image's spots, if it has several that are isolated and alike."""
    observed, noise, max_size = (
        clues.level.cropped(0, _SIDE).observed,
        clues.level.noise,
        clues.max_size,
    )
    half = min(_HALF, max_size // 2)
    if min(observed.shape) < 6 * half or half < 3:
        return []
    values = observed.values - filters.box_mean(observed.values, half)
    picture = shapes.gaussians(values.new_tensor([1.5]), values.new_zeros(1, 2), 2 * half + 1)[0]
    for _ in range(3):  # The picture finds its sources better than the first guess did.
        patches = _patches(observed, values, picture, noise)
        if len(patches) < _LEAST_SOURCES:
            return []
        picture, likeness = _mean_picture(patches, picture, noise)
        monitor.check()
    if likeness <= _LEAST_LIKENESS:
        return []
    pairs = zip(_without_sources(picture), _SOURCE_WIDTHS, strict=True)
    rest = _share_left(values, picture, noise)
    return [Candidate(Source.POINTS, k, object_width=w, besides_spots=rest) for k, w in pairs]


def _patches(observed: Observation, values: Tensor, picture: Tensor, noise: float) -> Tensor:
    """Cut out the best matches to the picture that are clear of noise, borders and clipping."""
    shape, half = shape_of(values), len(picture) // 2
    match = irfft(rfft(values) * transfer(picture / picture.norm(), shape).conj(), shape)
    unclipped = filters.box_mean(observed.unsaturated, 1) > 0.8
    peaks = _peaks(match, _SPACING, 5 * noise) & unclipped
    strengths = (match * peaks)[:, 0, half:-half, half:-half]
    order = strengths.flatten().topk(min(_MOST_SOURCES, int(strengths.count_nonzero()))).indices
    windows = observed.values[:, 0].unfold(1, len(picture), 1).unfold(2, len(picture), 1)
    patches = windows[torch.unravel_index(order, strengths.shape)]
    return patches - patches.flatten(1).quantile(0.4, 1)[:, None, None] if len(order) else patches


def _peaks(match: Tensor, spacing: int, least: float) -> Tensor:
    nearby = match
    for _ in range(spacing):
        nearby = filters.maximum(nearby)
    return (match == nearby) & (match > least)


def _share_left(values: Tensor, picture: Tensor, noise: float) -> float:
    """Subtract the picture wherever it matches, and return the share of the signal that stays."""
    shape, half = shape_of(values), len(picture) // 2
    otf = transfer(picture, shape)
    # The values have lost their local mean, so the copies must lose theirs.
    copy = otf * (1 - transfer(torch.ones_like(picture) / picture.numel(), shape))
    copy, spectrum = copy / irfft(copy, shape).norm(), rfft(values)
    match = irfft(spectrum * copy.conj(), shape)
    spots = match * _peaks(match, max(2, round(kernels.radius(picture))), 4 * noise)
    both = torch.stack([spectrum, spectrum - rfft(spots) * copy])
    smoothed = irfft(both * otf.conj(), shape)[..., half:-half, half:-half]
    signals = smoothed.square().flatten(1).mean(1) - noise**2 / kernels.area(picture)
    before, left = signals.clamp(min=1e-12).tolist()
    return left / before


def _mean_picture(patches: Tensor, picture: Tensor, noise: float) -> tuple[Tensor, float]:
    """Average the patches, leaving out each one's neighbours, and cut off the noise."""
    flux = (patches * picture).sum((1, 2), keepdim=True).clamp(min=1e-6) / picture.square().sum()
    mean = (patches / flux).median(0).values
    for _ in range(2):
        errors = patches - flux * mean
        excess = filters.box_mean(errors[:, None], 1)[:, 0] / (noise + 0.15 * flux * mean.abs())
        weights = flux.square() / (errors.square().mean((1, 2), True) + noise**2)
        weights = weights / (1 + excess.square()).square()
        mean = (weights * patches / flux).sum(0) / weights.sum(0)
    rim = torch.ones_like(mean, dtype=torch.bool)
    rim[2:-2, 2:-2] = False
    mean = mean - mean[rim].median()
    smooth = filters.box_mean(mean[None, None], 1)[0, 0]
    picture = kernels.pruned(mean.clamp(min=0) * (smooth > 2.5 * smooth[rim].std()), 0.002, 0.05)
    explained = (patches * picture).sum((1, 2)).square() / picture.square().sum()
    near = filters.box_mean(picture[None, None], 2)[0, 0] > 0
    total = patches[:, near].square().sum(1) - noise**2 * near.sum()
    return picture, (explained / total.maximum(explained)).median().item()


def _without_sources(picture: Tensor) -> Tensor:
    """Remove each source width from the picture, by Richardson-Lucy."""
    size, widths = len(picture), picture.new_tensor(_SOURCE_WIDTHS)
    grid = (fast_size(size + 8),) * 2
    sources = shapes.gaussians(widths, widths.new_zeros(len(widths), 2), 15)
    blur = UniformBlur(transfer(sources, grid), grid)
    padded = functional.pad(picture / picture.max(), (0, grid[0] - size) * 2)
    seen = padded.expand(len(widths), -1, -1)
    iterates = RichardsonLucy(Observation.complete(seen), blur).iterates(seen, accelerated=False)
    # The solver keeps every value above zero, and a kernel must stay empty where the picture is.
    estimate = (after(iterates, 20, lambda: None) * (seen > 0))[:, :size, :size]
    return estimate / estimate.sum((1, 2), keepdim=True)
