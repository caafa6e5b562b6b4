"""What an estimator is given and what it returns, in any number of dimensions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation.description import Description
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import DECONVOLVED, Verdict
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.progress import Monitor
from napari_dprior.psf import theory
from napari_dprior.result import PsfByDepth


@dataclass(frozen=True)
class Conditions:
    """What is known besides the samples."""

    options: Options
    shape: Index
    """Of a whole image."""
    optics: Optics | None
    one_of_several: bool
    """Whether other images of the stack get kernels of their own, and must stay in register."""


@dataclass(frozen=True)
class Estimate:
    """A blur and the verdict on it. The other fields are as in `DeblurResult`."""

    verdict: Verdict
    kernel: Tensor | None = None
    """A kernel, a grid of them or a 3D PSF, or None if the image should stay as it is."""
    blur: Description = field(default_factory=Description)
    poses: Tensor | None = None
    pose_weights: Tensor | None = None
    gamma: float = 1.0
    optics: Optics | None = None
    """As fitted; None if nothing was."""
    aberrations: dict[str, float] = field(default_factory=dict)
    by_depth: PsfByDepth | None = None
    """If a 3D PSF varies with depth. `kernel` is then the one in the middle."""
    reference: Tensor | None = None
    """What other images are compared with, whatever the verdict: for planes the likeliest kernel,
    and for volumes the cut-offs that the spectrum shows."""
    pooled: int = 0
    """How many images it was estimated from, if it is shared."""
    iterations: int | None = None
    clarity: float | None = None
    """If it is shared: the classic restoration's iterations, and the contrast over the noise for
    which all the images are smoothed."""

    @classmethod
    def given(cls, kernel: Pixels | PsfByDepth) -> "Estimate":
        """Return a user's kernel, which gets no verdict."""
        if isinstance(kernel, PsfByDepth):
            return cls(Verdict(DECONVOLVED), torch.from_numpy(kernel.at()), by_depth=kernel)
        return cls(Verdict(DECONVOLVED), torch.from_numpy(kernel))

    @property
    def is_given(self) -> bool:
        return self.verdict.label == DECONVOLVED


Estimator = Callable[[Sequence[Sample], Conditions, Networks, Monitor], Estimate]
"""Finds the blur that samples of one shape share. None of them is blank.

It works on the networks' device, and the estimate's tensors are on the CPU.
"""


Comparison = Callable[[Sample, Estimate, Conditions, Networks, Monitor], bool]
"""Tells whether a sample may have the blur that was estimated from others."""


# The spread of a cut-off's logarithm if all of its settings are stated, and all but the wavelength.
_STATED, _WITHOUT_WAVELENGTH, _USUAL_WAVELENGTH = 0.05, 0.25, 0.55


def stated_cutoffs(optics: Optics) -> tuple[float | None, float | None]:
    """Return the lateral and the axial cut-off, each only if it follows from stated settings."""
    if not (optics.excitation if optics.modality == "two-photon" else optics.wavelength):
        return None, None
    return theory.lateral_cutoff(optics), theory.axial_cutoff(optics)


def expected_cutoffs(optics: Optics) -> tuple[Tensor, Tensor]:
    """Return the logarithms of the two cut-offs, and their spreads, which are 1 if unknown."""
    spread = _STATED if any(stated_cutoffs(optics)) else _WITHOUT_WAVELENGTH
    optics = replace(optics, wavelength=theory.emission(optics) or _USUAL_WAVELENGTH)
    cutoffs = theory.lateral_cutoff(optics), theory.axial_cutoff(optics)
    spreads = torch.tensor([spread if cutoff else 1.0 for cutoff in cutoffs])
    return torch.tensor([cutoff or 1.0 for cutoff in cutoffs]).log(), spreads


def complete_optics(optics: Optics, cutoff: float, axial: float) -> Optics:
    """Return the optics, with each unknown setting filled in that the cut-offs determine.

    NA can be fitted only if the wavelength and the pixel size are given, and likewise the others.
    """
    na, wavelength, pixel_size = optics.na, theory.emission(optics), optics.pixel_size
    try:
        if wavelength and pixel_size and not na:
            most = 0.99 * (optics.refractive_index or 1.8)
            optics = replace(optics, na=min(most, cutoff * wavelength / (2 * pixel_size)))
        elif na and wavelength and not pixel_size:
            optics = replace(optics, pixel_size=cutoff * wavelength / (2 * na))
        elif na and pixel_size and not wavelength:
            optics = replace(optics, wavelength=2 * na * pixel_size / cutoff)
        if optics.na and (wavelength := theory.emission(optics)) and not optics.z_step:
            rate = theory.axial_rate(optics.na, theory.sine(optics), wavelength)
            optics = replace(optics, z_step=axial / rate)
    except ValueError:
        pass  # No microscope has the value that would fit, so it stays unknown.
    return optics
