"""Whittle's likelihood of a stack's 3D power spectrum, for many microscopes at once."""

import functools
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.operators.fourier import frequencies, power
from napari_dprior.psf.microscope import Microscope
from napari_dprior.sensor.noise import colour_spectrum

_RINGS, _LOWEST = 24, 0.008
_TABLE = Microscope("widefield", cutoff=0.25, axial=0.2, sine=0.8)
_TABLE_FRAME = (89, 89, 89)
_TABLE_RINGS = 128
# No specimen's spectrum is smooth to better than this share, however many voxels show it.
_MISMATCH = 0.15
# The likelihood counts for less, since bins are not independent and the specimen's model is rough.
_LIKELIHOOD_WEIGHT = 0.2
# The specimen's log power: level, slope, anisotropy, and softness across, along and overall.
# Then the noise, the noise that is the same in every plane, and the planes' flicker and jitter.
_USUAL = (0.0, -2.0, 0.0, -15.0, -15.0, -3.0, 0.0, -3.0, -9.0)
_SPREADS = (30.0, 1.0, 0.8, 12.0, 12.0, 7.0, 0.5, 3.0, 2.0)
# Student's degrees of freedom. With heavy tails, anisotropy could stand in for a missing cone.
_FREEDOM = (4.0, 4.0, 30.0, *[4.0] * 6)
_NOISES = 3
_STEPS = 10


class VolumeSpectrum:
    """The power of a ``(z, y, x)`` stack, by axial frequency and lateral ring."""

    def __init__(self, values: Tensor, colour: tuple[float, float]) -> None:
        depth, height, width = self._shape = values.shape
        device = values.device
        z, y, x = (torch.hann_window(n + 2, False, device=device)[1:-1] for n in values.shape)
        z, y, x = z**0.75, y**0.75, x**0.75
        windowed = (values - values.mean((1, 2), True)) * z[:, None, None] * y[:, None] * x
        seen = power(torch.fft.rfftn(windowed))
        seen = (seen + seen.flip(0).roll(1, 0))[: depth // 2 + 1].flatten(1)
        down, across = frequencies((height, width), device)
        radius = (down.hypot(across) / (2 * torch.pi)).flatten()
        edges = torch.linspace(
            max(_LOWEST, 1.4 / min(height, width)) ** 0.55, 0.6**0.55, _RINGS + 1
        )
        ring = torch.bucketize(radius**0.55, edges.to(device))
        members = functional.one_hot(ring, _RINGS + 2)[:, 1:-1].float()
        members = members[:, members.sum(0) > 1]
        counts, shares = members.sum(0), members / members.sum(0)
        self._lateral = radius @ shares
        # The window mixes each ring with its neighbours.
        self._beside = self._lateral + values.new_tensor([[-0.6], [0.6]]) / min(height, width)
        self._axial = torch.fft.rfftfreq(depth, device=device)[:, None]
        grain = colour_spectrum(values.new_tensor(colour), (height, width)).flatten() @ shares
        seen = seen @ shares + 1e-30
        self._seen = seen / (seen / grain)[depth // 4 :, -6:].median()
        self.signal_to_noise = (self._seen / grain).flatten().topk(4).values[-1].item()
        self._weights = 1 / (3 / counts + _MISMATCH**2).expand_as(seen).flatten()
        # The window spreads each of a finer grid of axial frequencies over those that are seen.
        fine = 2 * depth
        leak = power(torch.fft.fft(z, fine))
        places = (
            torch.arange(fine, device=device) - 2 * torch.arange(len(seen), device=device)[:, None]
        )
        self._leak = leak[places % fine] / leak.sum()
        fixed, jitter = self._leak[:, :1] * fine / 4 * grain, self._seen.mean(0)
        self._noises = torch.stack([part.expand_as(seen) for part in (grain, fixed, jitter)])

    def misfits(self, kind: Microscope | None, logs: Tensor) -> Tensor:
        """Return nats for ``(count, 2)`` logarithms of a kind's cut-offs; None is no blur."""
        logs = logs.to(self._seen)
        gains = (
            self._gains(kind, logs) if kind else self._seen.new_ones(len(logs), *self._seen.shape)
        )
        # Frequencies in the specimen, whose voxels are about this much deeper than wide.
        aspect = (3.8 * (logs[:, 1] - logs[:, 0]).exp()).clamp(0.7, 8)[:, None, None]
        along = (self._axial.square() + (0.5 / self._shape[0]) ** 2) / aspect.square()
        squared = self._lateral.square() + along
        terms = (
            1,
            (squared / 0.01).log() / 2,
            along / squared,
            self._lateral**2,
            self._axial**2,
            squared.sqrt(),
        )
        basis = torch.stack([torch.zeros_like(squared) + term for term in terms], -1)
        return self._fit(gains.flatten(1) + 1e-12, basis.flatten(1, 2))

    def _gains(self, kind: Microscope, logs: Tensor) -> Tensor:
        """Return the squared OTF in each bin."""
        cutoff, axial = logs.exp().T[..., None, None]
        depth = kind.frame(tuple(self._shape))[0] if kind.modality == "widefield" else 0
        half = max(depth, self._shape[0]) // 2
        planes = torch.arange(-half, half + 1.0, device=logs.device)
        rows = planes[:, None] * axial / (_TABLE.axial * (_TABLE_FRAME[0] // 2))
        columns = 4 * _TABLE.cutoff * self._beside.flatten() / cutoff - 1
        grid = torch.stack(torch.broadcast_tensors(columns, rows), -1).flatten(0, 1)[None]
        table = _table(replace(kind, cutoff=_TABLE.cutoff, axial=_TABLE.axial))
        # Apple's MPS has no bicubic sampling, and the table is small.
        otfs = functional.grid_sample(table, grid.cpu(), "bicubic", align_corners=True).to(logs)
        otfs = otfs.view(len(logs), len(planes), 2, -1) * torch.sinc(self._lateral)
        gains = self._leak @ power(torch.fft.fft(otfs, self._leak.shape[1], 1)).sum(2)
        return gains / gains.amax((1, 2), True)

    def _fit(self, gains: Tensor, basis: Tensor) -> Tensor:
        """Fit the specimen and the noise by Fisher's scoring, and return what is left."""
        seen, noises, weights = self._seen.flatten(), self._noises.flatten(1).T, self._weights
        usual, prior_precision = seen.new_tensor(_USUAL), seen.new_tensor(_SPREADS) ** -2
        freedom = seen.new_tensor(_FREEDOM)
        terms = usual.repeat(len(gains), 1)
        clear = weights * (seen > 3) + 1e-6
        shortfall = (seen / gains).log() - (basis @ usual[:-_NOISES])
        terms[:, 0] = (shortfall * clear * gains).sum(1) / (clear * gains).sum(1)
        for step in range(_STEPS + 1):
            signal = gains * (basis @ terms[:, :-_NOISES, None])[..., 0].clamp(max=40).exp()
            noise = noises * terms[:, None, -_NOISES:].exp()
            model = signal + noise.sum(2)
            errors = (seen / model).log()
            # A Student's t, so that a few bins of a lattice or of stripes do not decide.
            squares = weights * errors.square()
            deviations = (terms - usual).square() * prior_precision
            if step < _STEPS:
                precision = prior_precision / (1 + deviations / freedom)
                slopes = torch.cat([basis * signal[..., None], noise], 2) / model[..., None]
                weighted = (
                    slopes * (_LIKELIHOOD_WEIGHT * weights / (1 + squares / 12))[..., None]
                ).mT
                pull = (weighted @ errors[..., None])[..., 0] - precision * (terms - usual)
                terms = terms + torch.linalg.solve(weighted @ slopes + precision.diag_embed(), pull)
                terms[:, -_NOISES:].clamp_(-16, 6)
        penalties = (deviations / freedom).log1p() @ freedom / 2
        return (6 * _LIKELIHOOD_WEIGHT * (squares / 12).log1p().sum(1) + penalties).nan_to_num(
            torch.inf
        )


@functools.lru_cache(maxsize=32)
def _table(kind: Microscope) -> Tensor:
    """Return ``(1, 1, planes, rings)``: the OTF of each plane of a finely sampled PSF."""
    lines = kind.planes(_TABLE_FRAME).sum(1)
    offsets = torch.arange(lines.shape[1]) - lines.shape[1] // 2
    waves = (offsets[:, None] * torch.linspace(0, torch.pi, _TABLE_RINGS)).cos()
    return (lines @ waves)[None, None]
