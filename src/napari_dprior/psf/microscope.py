"""A microscope's 3D point spread function, in voxels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.operators.fourier import fast_size, irfft, transfer
from napari_dprior.psf import pupil

# Half the frame, in units of the lateral and of the axial resolution.
_REACH = {"widefield": (9.0, 12.0), "confocal": (5.0, 6.0), "lightsheet": (5.0, 6.0)}
_LEAST_WIDEFIELD_REACH = (24, 32)
_MOST_REACH = (48, 64)


@dataclass(frozen=True)
class Microscope:
    """A scalar pupil, and its optical sectioning by a pinhole or a light sheet."""

    modality: str
    cutoff: float
    """``2 NA / wavelength``, in cycles a pixel."""
    axial: float
    """The highest axial frequency of the pupil, ``n (1 - cos) / wavelength``, in cycles a plane."""
    sine: float
    """The numerical aperture over the refractive index."""
    section: float = 0.0
    """A pinhole's diameter in Airy units, or a sheet's thickness over the depth of focus."""
    aberrations: tuple[float, ...] = (0.0,) * len(pupil.ABERRATIONS)

    def frame(self, stack: Index) -> Index:
        """Return odd sides that hold the PSF, as far as a stack of this shape can show it."""
        least = _LEAST_WIDEFIELD_REACH if self.modality == "widefield" else (2, 4)
        wanted = _REACH[self.modality][0] / self.axial, _REACH[self.modality][1] / self.cutoff
        shown = (stack[0] - 1) // 2, max(stack[1:]) // 2
        depth, side = (
            2 * min(max(low, math.ceil(want)), most, seen) + 1
            for low, want, most, seen in zip(least, wanted, _MOST_REACH, shown, strict=True)
        )
        return depth, side, side

    def psf(self, frame: Index, device: torch.device) -> Tensor:
        """Return the PSF, of sum 1, with its best focus in the middle plane."""
        return self.sectioned(self.open_psf(frame, device))

    def open_psf(self, frame: Index, device: torch.device) -> Tensor:
        """Return the PSF that the lens has in widefield."""
        aberrations = torch.tensor(self.aberrations, device=device)
        step = self.axial / (1 - math.sqrt(1 - self.sine**2))
        depths = step * _offsets(frame[0], device) + pupil.best_focus(aberrations, self.sine)
        cutoff = torch.tensor(self.cutoff, device=device)
        return pupil.volume_psf(cutoff, aberrations, frame[-1], depths, self.sine)

    def sectioned(self, psf: Tensor) -> Tensor:
        """Put the pinhole or the sheet of light on `open_psf`."""
        if self.modality == "confocal":
            psf = psf * _through_pinhole(psf, 1.22 * self.section / self.cutoff)
        elif self.modality == "lightsheet":
            depths = _offsets(len(psf), psf.device) * self.axial / (0.88 * self.section)
            psf = psf * (0.5 ** (4 * depths.square()))[:, None, None]
        return psf / psf.sum()


def _offsets(length: int, device: torch.device) -> Tensor:
    return torch.arange(length, device=device) - float(length // 2)


def _through_pinhole(psf: Tensor, radius: float) -> Tensor:
    if radius < 0.5:
        return psf
    side = psf.shape[-1]
    offsets = _offsets(2 * math.ceil(radius) + 1, psf.device)
    hole = (radius + 0.5 - offsets[:, None].hypot(offsets)).clamp(0, 1)
    shape = (fast_size(side + len(hole)),) * 2
    passed = irfft(torch.fft.rfft2(psf, shape) * transfer(hole, shape), shape)
    return passed[:, :side, :side].clamp(min=0)
