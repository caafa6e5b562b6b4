"""What an estimate is asked for, and what it gives back."""

from dataclasses import dataclass

from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.expectation import Expectation
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level
from napari_dprior.estimation.streaks import Streaks
from napari_dprior.estimation.verdict import Verdict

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
class Request:
    """What to estimate."""

    prior: Prior
    size: int | None
    """The kernel's side, or None to find it."""
    focal_length: float | None
    """None for a uniform blur."""
    force: bool
    exact_centre: bool
    """Centre to a fraction of a pixel. That softens a kernel a little, but stops jitter."""
    lens: Expectation | None = None
    """What the user's optics lead one to expect."""
    lights: Lights | None = None
    as_published: bool = False


@dataclass(frozen=True)
class Estimate:
    """A kernel or a grid of them, or None if the image should stay as it is."""

    verdict: Verdict
    kernel: Tensor | None = None
    blur: Description = Description()  # noqa: RUF009
    poses: Tensor | None = None
    pose_weights: Tensor | None = None
    gamma: float = 1.0


def finished(kernel: Tensor, request: Request) -> Tensor:
    """Centre the kernel, so that the image stays in place, and give it its final frame."""
    kernel = kernels.trimmed(kernel)
    size = request.size or len(kernel)
    kernel = kernels.framed(kernel, 2 * len(kernel) + 1)
    if request.exact_centre:
        # Cropping first keeps the frame from moving the centre again.
        kernel = kernels.centred(kernels.framed(kernels.framed(kernel, size), size + 8))
    else:
        # A lopsided kernel in a tight frame keeps its tail rather than its centre.
        first, last = kernels.bounds(kernel, _EXPENDABLE_TAIL)
        spill = (-(size // 2) - first).clamp(min=0) - (last - size // 2).clamp(min=0)
        kernel = kernels.moved(kernel, spill.float())
    return kernels.normalised(kernels.framed(kernel, size))
