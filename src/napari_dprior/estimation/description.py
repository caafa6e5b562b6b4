"""The kind and the size of a blur, in a microscopist's words."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.operators import kernels
from napari_dprior.psf.microscope import Microscope

_TAIL = 0.01
# In radians: a Strehl ratio of about 0.9.
_DIFFRACTION_LIMITED = 0.32
_PHRASES = {
    "lens": "the blur of a lens, {:.1f} px wide",
    "diffraction": "the diffraction of a lens in focus, {:.1f} px wide",
    "defocus": "the defocus of a lens, {:.1f} px wide",
    "aberration": "the aberration of a lens, {:.1f} px wide",
    "Gaussian": "a Gaussian blur, {:.1f} px wide",
    "drift": "a straight drift, {:.0f} px long",
    "irregular": "an irregular blur, {:.0f} px long",
}
MOTIONS = ("drift", "irregular")


@dataclass(frozen=True)
class Description:
    """As `DeblurResult` gives it, and as a phrase for the reason."""

    kind: str = "none"
    size: float = 0.0
    phrase: str = "no blur"

    @property
    def is_motion(self) -> bool:
        return self.kind in (*MOTIONS, "varying")


def of_kernel(kind: str, kernel: Tensor) -> Description:
    """Describe a uniform blur."""
    size = _length(kernel) if kind in MOTIONS else _width(kernel)
    return Description(kind, size, _PHRASES[kind].format(size))


def of_grid(grid: Tensor) -> Description:
    """Describe local kernels by the longest."""
    size = max(map(_length, grid.flatten(0, 1)))
    return Description("varying", size, f"the shake of a turning camera, up to {size:.0f} px long")


def of_field(grid: Tensor) -> Description:
    """Describe a lens's local kernels by the narrowest and the widest."""
    least, *_, most = sorted(map(_width, grid.flatten(0, 1)))
    phrase = f"a lens's blur that changes across the field, from {least:.1f} to {most:.1f} px wide"
    return Description("varying", most, phrase)


def of_microscope(microscope: Microscope, widths: tuple[float, float, float]) -> Description:
    """Describe a 3D PSF with these widths along z, y and x."""
    aberrated = math.hypot(*microscope.aberrations) > _DIFFRACTION_LIMITED
    aberrated = aberrated or microscope.varies_with_depth
    name = microscope.modality.replace("lightsheet", "light-sheet")
    size, more = (widths[1] * widths[2]) ** 0.5, ", with aberration" if aberrated else ""
    phrase = f"a {name} PSF, {size:.1f} px wide and {widths[0]:.1f} planes deep{more}"
    return Description("aberration" if aberrated else "diffraction", size, phrase)


def of_spots(widths: tuple[float, float, float]) -> Description:
    """Describe a 3D PSF that was averaged from a stack's own spots."""
    size = (widths[1] * widths[2]) ** 0.5
    phrase = f"{size:.1f} px wide and {widths[0]:.1f} planes deep, in each of its point sources"
    return Description("irregular", size, f"an irregular PSF, {phrase}")


def _width(kernel: Tensor) -> float:
    """Return the diameter of a circle as large as the brightest half of the light."""
    light = kernel.flatten().sort(descending=True).values
    whole = int((light.cumsum(0) < 0.5).sum())
    return 2 * ((whole + (0.5 - light[:whole].sum()) / light[whole]) / torch.pi).sqrt().item()


def _length(kernel: Tensor) -> float:
    """Return the span of nearly all the light, along the longest axis."""
    axis = torch.linalg.eigh(kernels.covariance(kernel).cpu())[1][:, 1].to(kernel.device)
    places, order = (torch.cartesian_prod(*[kernels.offsets(kernel)] * 2) @ axis).sort()
    running = kernel.flatten()[order].cumsum(0)
    return 1 + (places[(running < 1 - _TAIL).sum()] - places[(running < _TAIL).sum()]).item()
