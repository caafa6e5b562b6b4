"""From blurred planes to a kernel and a verdict, in either mode."""

from collections.abc import Callable
from dataclasses import replace

from napari_dprior import parallel
from napari_dprior.estimation import description, nonuniform, paper, places, verdict
from napari_dprior.estimation.candidate import Source
from napari_dprior.estimation.contest import Choice, contest, free_shapes
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.pyramid import Level, scale_of
from napari_dprior.estimation.search import search
from napari_dprior.estimation.search_settings import SearchSettings, finished
from napari_dprior.estimation.trial import flaws_of_each
from napari_dprior.estimation.uniform import estimate_uniform, free_form, is_trail, polished
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.protocol import BlurModel
from napari_dprior.operators.shake import ShakeModel
from napari_dprior.operators.uniform import UniformModel

MAX_AUTO_SIZE = 151
# Local kernels must leave this much less of `flaws` than a uniform one.
_SHAKE_LEAD = 1.0
_CONTEST_SIDE = 192
# A logit that hardly any blurred image falls under. Any other would pay for two contests.
_CRISP = -5.0


def search_kernel(
    level: Level, score: float, settings: SearchSettings, monitor: Monitor
) -> Estimate:
    """Estimate the blur that the planes of the finest level share; `score` is their logit."""
    objection = verdict.of_image(level.observed.values, level.noise)
    if objection and not settings.force:
        return Estimate(objection)
    max_size = settings.size or max(5, min(MAX_AUTO_SIZE, min(level.observed.shape) // 4) | 1)
    if settings.as_published:
        return _as_published(level, max_size, settings, monitor)
    share = 1.0 if settings.focal_length is None else 0.3
    rough, number = search(level, max_size, settings.prior, monitor.span(0, 0.64 * share))
    if _may_stop_early(score, settings):
        free = free_form(rough, number, level.noise)
        judgement = estimate_uniform(level, score, free, max_size, settings, monitor).verdict
        if judgement.label == verdict.SHARP:
            return Estimate(judgement)
    kernel = polished(level, rough, number, settings.prior, monitor.check)
    free = free_form(kernel, number, level.noise)
    found = estimate_uniform(level, score, free, max_size, settings, monitor)
    assert found.kernel is not None
    monitor.report(share, found.kernel)
    if settings.focal_length is not None:
        shake = nonuniform.estimate_shake(
            level,
            free.kernels[0],
            max_size,
            settings.focal_length,
            settings.prior,
            monitor.span(share, 1),
        )
        found = _shake_if_better(level, shake, found, score, settings, monitor)
    judgement = objection or found.verdict
    if settings.force:
        judgement = judgement.forced(found.blur)
    moved = found.blur.is_motion or judgement.label == verdict.UNRELIABLE
    # A lens can win where the camera rolled, since one part of the image then stays calm.
    moved = moved or (judgement.label == verdict.DEBLURRED and is_trail(free))
    doubted = moved and settings.focal_length is None and not judgement.varies
    if doubted and places.varies(level, free.kernels[0], monitor.check):
        judgement = judgement.varying()
    kept = settings.force or judgement.label == verdict.DEBLURRED
    return replace(found, verdict=judgement) if kept else Estimate(judgement)


def _may_stop_early(score: float, settings: SearchSettings) -> bool:
    """Tell whether an image looks so sharp that the contest is held before any refinement."""
    plain = not settings.force and settings.focal_length is None and settings.lights is None
    return plain and min(1.0, settings.prior.weight) * score < _CRISP


def _as_published(
    level: Level, max_size: int, settings: SearchSettings, monitor: Monitor
) -> Estimate:
    """Run the paper's algorithm, which must be told the kernel's size and never refuses."""
    if (size := settings.size) is None:
        found, number = search(
            level, max_size, replace(settings.prior, weight=0), monitor.span(0, 0.2)
        )
        reach = kernels.reach(kernels.at_full_scale(kernels.trimmed(found), scale_of(number)))
        size = min(max_size, 2 * reach + 5)
    rest = monitor.span(0.2, 1)
    if settings.focal_length is None:
        kernel = finished(paper.uniform(level, size, settings.prior, rest), settings)
        blur = description.of_kernel(Source.FREE, kernel)
        return Estimate(verdict.unjudged(blur), kernel, blur)
    shake = paper.shake(
        level,
        settings.size or min(max_size, 2 * size + 1),
        settings.focal_length,
        settings.prior,
        rest,
    )
    grid = shake.grid()
    blur = description.of_grid(grid)
    return Estimate(verdict.unjudged(blur), grid, blur, *shake.weighted_poses())


def _shake_if_better(
    level: Level,
    shake: ShakeModel,
    uniform: Estimate,
    score: float,
    settings: SearchSettings,
    monitor: Monitor,
) -> Estimate:
    """Take the local kernels if they lead, and the contest finds blur where they have some."""
    assert uniform.kernel is not None
    grid = shake.grid()
    models: list[BlurModel] = [shake, UniformModel(uniform.kernel)]
    local, shared = flaws_of_each(level, models, settings.prior, monitor.check)
    if local < shared - _SHAKE_LEAD:

        def choice(place: places.Place, check: Callable[[], None]) -> Choice:
            kernel = kernels.trimmed(place.kernel(grid))
            measured = [free_shapes(Source.FREE, kernel[None], level.noise)]
            return contest(place.level, measured, len(kernel), score, settings.prior, None, check)

        quarters = places.places(level, 2, max(_CONTEST_SIDE, 4 * shake.size))
        blur = description.of_grid(grid)
        choices = parallel.each(choice, quarters, quarters[0].level.observed.values, monitor.check)
        judgement = verdict.of_choices(choices, blur)
        if judgement.label == verdict.DEBLURRED or uniform.verdict.label != verdict.DEBLURRED:
            return Estimate(judgement, grid, blur, *shake.weighted_poses())
    poses, weights = nonuniform.translations(uniform.kernel)
    return replace(uniform, poses=poses, pose_weights=weights)
