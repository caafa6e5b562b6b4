"""The kind and the size of a blur, in a microscopist's words."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from napari_dprior.notices import DEBLURRED, Notice, Verdict, notice
from napari_dprior.operators import kernels
from napari_dprior.psf.microscope import Microscope

_TAIL = 0.01
# In radians: a Strehl ratio of about 0.9.
_DIFFRACTION_LIMITED = 0.32
MOTIONS = ("drift", "irregular")


@dataclass(frozen=True)
class Description:
    """As `DeblurResult` gives it, and as a phrase for the reason."""

    kind: str = "none"
    size: float = 0.0
    phrase: Notice = field(default_factory=lambda: notice("none"))

    @property
    def is_motion(self) -> bool:
        return self.kind in (*MOTIONS, "varying")

    def removed(self, noun: str = "image") -> Verdict:
        """Return the verdict that this blur was removed."""
        return Verdict.of(DEBLURRED, "found", noun=noun, blur=self.phrase)


def describe_kernel(kind: str, kernel: Tensor) -> Description:
    """Describe a uniform blur."""
    size = _length(kernel) if kind in MOTIONS else _width(kernel)
    return Description(kind, size, notice(kind, size=size))


def describe_grid(grid: Tensor) -> Description:
    """Describe local kernels by the longest."""
    size = max(map(_length, grid.flatten(0, 1)))
    return Description("varying", size, notice("shake", size=size))


def describe_field(grid: Tensor) -> Description:
    """Describe a lens's local kernels by the narrowest and the widest."""
    least, *_, most = sorted(map(_width, grid.flatten(0, 1)))
    return Description("varying", most, notice("field", least=least, size=most))


def describe_microscope(microscope: Microscope, widths: tuple[float, float, float]) -> Description:
    """Describe a 3D PSF with these widths along z, y and x."""
    aberrated = math.hypot(*microscope.aberrations) > _DIFFRACTION_LIMITED
    aberrated = aberrated or microscope.varies_with_depth
    name = microscope.modality.replace("lightsheet", "light-sheet")
    size = (widths[1] * widths[2]) ** 0.5
    phrase = notice("psf", modality=name, size=size, depth=widths[0])
    if aberrated:
        return Description("aberration", size, notice("aberrated", blur=phrase))
    return Description("diffraction", size, phrase)


def describe_spots(widths: tuple[float, float, float]) -> Description:
    """Describe a 3D PSF that was averaged from a stack's own spots."""
    size = (widths[1] * widths[2]) ** 0.5
    return Description("irregular", size, notice("spots", size=size, depth=widths[0]))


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
