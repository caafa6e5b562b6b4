"""From blurred planes to a kernel and a verdict, in either mode."""

from dataclasses import dataclass, replace

from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.blur.camera import Camera
from napari_dprior.estimation import nonuniform, parametric, verdict
from napari_dprior.estimation.evidence import Evidence
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, scale_of
from napari_dprior.estimation.refine import refine
from napari_dprior.estimation.search import search
from napari_dprior.estimation.verdict import Verdict
from napari_dprior.monitor import Monitor

MAX_AUTO_SIZE = 151
_EXPENDABLE_TAIL = 0.004
_SHAKE_LEAD = 0.03
_CLEAR_ROLL = 1.5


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


def estimate(level: Level, score: float, request: Request, monitor: Monitor) -> Estimate:
    """Estimate the blur that the planes of the finest level share; `score` is their logit."""
    objection = verdict.of_image(level.canvas.values, level.noise)
    if objection and not request.force:
        return Estimate(objection)
    max_size = request.size or max(5, min(MAX_AUTO_SIZE, min(level.canvas.shape) // 4) | 1)
    share = 1.0 if request.focal_length is None else 0.3
    kernel, judgement = _uniform(level, score, max_size, request, monitor.span(0, share))
    found = Estimate(judgement, kernel)
    if request.focal_length is not None:
        camera = Camera(level.canvas.shape, request.focal_length)
        shake = nonuniform.estimate_shake(
            level, kernel, max_size, camera, request.prior, monitor.span(share, 1)
        )
        # The uniform kernel has been refined and the local ones have not, so they may trail it
        # a little if the camera clearly rolled.
        seems_sharp = judgement.label == verdict.SHARP and score < 0
        needed = (
            -_SHAKE_LEAD if shake.roll_spread() > _CLEAR_ROLL and not seems_sharp else _SHAKE_LEAD
        )
        if nonuniform.lead(level, shake.grid(), kernel) > needed:
            found = Estimate(verdict.of_grid(shake.grid()), shake.grid(), *shake.weighted_poses())
        else:
            found = Estimate(judgement, kernel, *nonuniform.translations(kernel))
    judgement = objection or found.verdict
    if request.force:
        return replace(found, verdict=judgement.forced())
    return found if judgement.label == verdict.DEBLURRED else Estimate(judgement)


def _uniform(
    level: Level, score: float, max_size: int, request: Request, monitor: Monitor
) -> tuple[Tensor, Verdict]:
    kernel, number, latent = search(level, max_size, request.prior, monitor.span(0, 0.75))
    crop, scale = level.coarser(number).cropped(len(kernel)), scale_of(number)
    kernel = refine(crop, kernel, request.prior, monitor.check)
    evidence = Evidence(crop.canvas.values)
    kernel = parametric.best_of(kernel, evidence)
    blurred, sharp = evidence.misfits([kernel, kernels.identity(1, kernel.device)]).tolist()
    judgement = verdict.of_kernel(kernel, latent, scale, score, sharp - blurred)
    kernel = _finished(kernels.at_full_scale(kernel, scale), request)
    monitor.report(1, kernel)
    return kernel, judgement


def _finished(kernel: Tensor, request: Request) -> Tensor:
    """Centre the kernel, so that the image stays in place, and give it its final frame."""
    kernel = kernels.framed(kernel, 2 * len(kernel) + 3)
    kernel = kernels.moved(kernel, -kernels.centroid(kernel))
    size = request.size or 2 * kernels.reach(kernel, 1e-4) + 3
    if request.exact_centre:
        # Cropping first keeps the frame from moving the centre again.
        kernel = kernels.centred(kernels.framed(kernels.framed(kernel, size), size + 8))
    else:
        # A lopsided kernel in a tight frame keeps its tail rather than its centre.
        first, last = kernels.bounds(kernel, _EXPENDABLE_TAIL)
        spill = (-(size // 2) - first).clamp(min=0) - (last - size // 2).clamp(min=0)
        kernel = kernels.moved(kernel, spill.float())
    return kernels.normalised(kernels.framed(kernel, size))
