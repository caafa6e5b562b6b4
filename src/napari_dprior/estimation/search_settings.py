"""What the search for a 2D kernel is asked for, and the frame that its kernel gets."""

from dataclasses import dataclass

from torch import Tensor

from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.optics_prior import OpticsPrior
from napari_dprior.estimation.pyramid import Level
from napari_dprior.estimation.streaks import Streaks
from napari_dprior.operators import kernels

_EXPENDABLE_TAIL = 0.004


@dataclass(frozen=True)
class Lights:
    """An image's streaks, and its scene without them."""

    streaks: Streaks
    scene: Level | None
    """None if the streaks propose no kernel, or nothing else is there."""
    photograph: bool
    """Whether they are surely lights. In a micrograph they may be the specimen."""


@dataclass(frozen=True)
class SearchSettings:
    """What to estimate."""

    prior: Prior
    size: int | None
    """The kernel's side, or None to find it."""
    focal_length: float | None
    """None for a uniform blur."""
    force: bool
    exact_centre: bool
    """Centre to a fraction of a pixel. That softens a kernel a little, but stops jitter."""
    lens: OpticsPrior | None = None
    """What the user's optics lead one to expect."""
    lights: Lights | None = None
    as_published: bool = False


def finished(kernel: Tensor, settings: SearchSettings) -> Tensor:
    """Centre the kernel, so that the image stays in place, and give it its final frame."""
    kernel = kernels.trimmed(kernel)
    size = settings.size or len(kernel)
    kernel = kernels.framed(kernel, 2 * len(kernel) + 1)
    if settings.exact_centre:
        # Cropping first keeps the frame from moving the centre again.
        kernel = kernels.centred(kernels.framed(kernels.framed(kernel, size), size + 8))
    else:
        # A lopsided kernel in a tight frame keeps its tail rather than its centre.
        first, last = kernels.bounds(kernel, _EXPENDABLE_TAIL)
        spill = (-(size // 2) - first).clamp(min=0) - (last - size // 2).clamp(min=0)
        kernel = kernels.moved(kernel, spill.float())
    return kernels.normalised(kernels.framed(kernel, size))
