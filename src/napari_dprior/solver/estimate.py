"""From blurred planes to a kernel and a verdict, in either mode."""

from dataclasses import dataclass

from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.solver import nonuniform, verdict
from napari_dprior.solver.latent import Prior
from napari_dprior.solver.monitor import Monitor
from napari_dprior.solver.pyramid import Level
from napari_dprior.solver.refine import refine
from napari_dprior.solver.search import search
from napari_dprior.solver.verdict import Verdict

MAX_AUTO_SIZE = 151
_PARAMETRIC_HANDICAP = 0.0
_EXPENDABLE_TAIL = 0.004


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


@dataclass(frozen=True)
class Estimate:
    """A kernel or a grid of them, or None if the image should stay as it is."""

    verdict: Verdict
    kernel: Tensor | None = None
    poses: Tensor | None = None
    pose_weights: Tensor | None = None


def estimate(level: Level, request: Request, monitor: Monitor) -> Estimate:
    """Estimate the blur that the planes of the finest level share."""
    max_size = request.size or max(5, min(MAX_AUTO_SIZE, min(level.canvas.shape) // 4) | 1)
    share = 1.0 if request.focal_length is None else 0.3
    kernel = search(level, max_size, request.prior, monitor.span(0, 0.7 * share))
    crop = level.cropped(len(kernel))
    kernel = refine(crop, kernel, request.prior, monitor.check)
    found = Verdict(verdict.DEBLURRED, "")
    kernel = _finished(kernel, request)
    monitor.report(share, kernel)
    if request.focal_length is None:
        return Estimate(found, kernel)
    shake = nonuniform.estimate_shake(
        level, kernel, max_size, request.focal_length, request.prior, monitor.span(share, 1)
    )
    return Estimate(found, shake.grid(), shake.poses, shake.weights)


def _finished(kernel: Tensor, request: Request) -> Tensor:
    """Centre the kernel, so that the image stays in place, and give it its final frame."""
    kernel = kernels.framed(kernel, 2 * len(kernel) + 3)
    kernel = kernels.moved(kernel, -kernels.centroid(kernel))
    if request.exact_centre:
        kernel = kernels.centred(kernel)
    if request.size is None:
        return kernels.normalised(kernels.framed(kernel, 2 * kernels.reach(kernel, 1e-4) + 3))
    if not request.exact_centre:
        # A lopsided kernel in a tight frame keeps its tail rather than its centre.
        first, last = kernels.bounds(kernel, _EXPENDABLE_TAIL)
        half = request.size // 2
        kernel = kernels.moved(kernel, (-half - first).clamp(min=0) - (last - half).clamp(min=0))
    kernel = kernels.normalised(kernels.framed(kernel, request.size))
    return (
        kernels.centred(kernel)
        if kernels.centroid(kernel).norm() > 0.05 and request.exact_centre
        else kernel
    )
