"""From blurred planes to a kernel and a verdict, in either mode."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.blur.protocol import BlurModel
from napari_dprior.blur.shake import ShakeModel
from napari_dprior.blur.uniform import UniformModel
from napari_dprior.estimation import description, nonuniform, paper, places, streaks, verdict
from napari_dprior.estimation.candidate import Candidates, Source
from napari_dprior.estimation.contest import Choice, contest, free_shapes
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.expectation import Expectation
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, scale_of
from napari_dprior.estimation.refine import refine, settled
from napari_dprior.estimation.search import search
from napari_dprior.estimation.streaks import Streaks
from napari_dprior.estimation.trial import flaws
from napari_dprior.estimation.verdict import Verdict
from napari_dprior.monitor import Monitor

MAX_AUTO_SIZE = 151
_EXPENDABLE_TAIL = 0.004
# A real blur is in one piece, but for faint links; islands fit a texture's spectrum. In nats.
_FAINT_LINKS, _SCATTER_CHARGE = 0.1, 80.0
# In nats. Lights show a kernel's faint tail, which the scene alone lets the refiner drop.
_REFINED_CHARGE = 6.0
# In nats, for each unit of slenderness: a long trail does not recur by chance.
_CREDIT, _MOST_CREDIT = 2.5, 15.0
# Local kernels must leave this much less of `flaws` than a uniform one.
_SHAKE_LEAD = 1.0
# And a kernel this much less than the contest's winner, which is tried if it is long and clear.
_UPSET, _LONG, _QUIET, _NEARLY_STRAIGHT = 2.0, 21, 0.01, 0.7
_CONTEST_SIDE = 192
# Real blur varies a little, so the last word on the kernel comes from this much of the image.
_WIDE_SIDE = 800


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


def estimate(level: Level, score: float, request: Request, monitor: Monitor) -> Estimate:
    """Estimate the blur that the planes of the finest level share; `score` is their logit."""
    objection = verdict.of_image(level.canvas.values, level.noise)
    if objection and not request.force:
        return Estimate(objection)
    max_size = request.size or max(5, min(MAX_AUTO_SIZE, min(level.canvas.shape) // 4) | 1)
    if request.as_published:
        return _as_published(level, max_size, request, monitor)
    share = 1.0 if request.focal_length is None else 0.3
    free = free_form(level, max_size, request.prior, monitor.span(0, 0.8 * share))
    found = _uniform(level, score, free, max_size, request, monitor)
    assert found.kernel is not None
    monitor.report(share, found.kernel)
    if request.focal_length is not None:
        shake = nonuniform.estimate_shake(
            level,
            free.kernels[0],
            max_size,
            request.focal_length,
            request.prior,
            monitor.span(share, 1),
        )
        found = _shake_if_better(level, shake, found, score, request, monitor)
    judgement = objection or found.verdict
    if request.force:
        judgement = judgement.forced(found.blur)
    moved = found.blur.kind in ("irregular", "drift") or judgement.label == verdict.UNRELIABLE
    doubted = moved and request.focal_length is None and not judgement.varies
    if doubted and places.varies(level, free.kernels[0], monitor.check):
        judgement = judgement.varying()
    kept = request.force or judgement.label == verdict.DEBLURRED
    return replace(found, verdict=judgement) if kept else Estimate(judgement)


def free_form(level: Level, max_size: int, prior: Prior, monitor: Monitor) -> Candidates:
    """Return the pyramid's kernel, refined, at full scale and in a frame that fits it."""
    kernel, number = search(level, max_size, prior, monitor.span(0, 0.8))
    noise, level = level.noise, level.coarser(number)
    near, wide = level.cropped(len(kernel)), level.cropped(len(kernel), _WIDE_SIDE)
    kernel = settled(near, kernel, prior, monitor.check)
    if wide.canvas.values.numel() > 2 * near.canvas.values.numel():
        kernel = refine(wide, kernel, prior, monitor.check)
    kernel = kernels.trimmed(kernels.at_full_scale(kernel, scale_of(number)))
    free = free_shapes(Source.FREE, kernel[None], noise, scale_of(number))
    scattered = _SCATTER_CHARGE * max(0.0, kernels.stray_share(kernel) - _FAINT_LINKS)
    return replace(free, charges=free.charges + scattered)


def _as_published(level: Level, max_size: int, request: Request, monitor: Monitor) -> Estimate:
    """Run the paper's algorithm, which must be told the kernel's size and never refuses."""
    if (size := request.size) is None:
        found, number = search(
            level, max_size, replace(request.prior, weight=0), monitor.span(0, 0.2)
        )
        reach = kernels.reach(kernels.at_full_scale(kernels.trimmed(found), scale_of(number)))
        size = min(max_size, 2 * reach + 5)
    rest = monitor.span(0.2, 1)
    if request.focal_length is None:
        kernel = _finished(paper.uniform(level, size, request.prior, rest), request)
        blur = description.of_kernel(Source.FREE, kernel)
        return Estimate(verdict.unjudged(blur), kernel, blur)
    shake = paper.shake(
        level,
        request.size or min(max_size, 2 * size + 1),
        request.focal_length,
        request.prior,
        rest,
    )
    blur = description.of_grid(shake.grid())
    return Estimate(verdict.unjudged(blur), shake.grid(), blur, *shake.weighted_poses())


def _uniform(
    level: Level, score: float, free: Candidates, max_size: int, request: Request, monitor: Monitor
) -> Estimate:
    """Hold the contest, on the scene without its lights if they have a kernel to propose."""

    def winner(level: Level, score: float, measured: list[Candidates]) -> Estimate:
        weight = request.prior.weight
        choice = contest(level, measured, max_size, score, weight, request.lens, monitor.check)
        choice = _line_or_trail(choice, free.kernels[0], level, request.prior, monitor)
        kernel = _finished(choice.kernel, request)
        blur = description.of_kernel(choice.source, kernel)
        return Estimate(verdict.of_choice(choice, blur), kernel, blur)

    if (lights := request.lights) is None:
        return winner(level, score, [free])
    streak, length = lights.streaks.kernel, lights.streaks.length

    def draws_them(found: Estimate) -> bool:
        return found.verdict.label == verdict.DEBLURRED and found.blur.size > length / 2

    if lights.scene and streak is not None and length <= max_size:
        proposed = _from_streak(lights.scene, streak, request.prior, monitor)
        # The classifier takes the streaks for sharp lines, so it is not heard for less blur.
        if draws_them(found := winner(lights.scene, max(0.0, score), [free, proposed])):
            return found
    found = winner(level, score, [free])
    if lights.photograph and not draws_them(found):
        return replace(found, verdict=verdict.of_streaks(length, streak is not None))
    return found


def _line_or_trail(
    choice: Choice, free: Tensor, level: Level, prior: Prior, monitor: Monitor
) -> Choice:
    """Try a long movement both ways, since the spectrum hardly tells a line from a trail."""
    rivals = {Source.DRIFT: choice.line, Source.FREE: free}
    if choice.source not in rivals or level.noise > _QUIET or len(free) < _LONG:
        return choice
    # A line that is far from the truth can come out deceptively crisp.
    if choice.source is Source.FREE and kernels.likeness(free, choice.line) < _NEARLY_STRAIGHT:
        return choice
    level = level.cropped(len(free))

    def cost(source: Source) -> float:
        found = flaws(level, UniformModel(rivals[source]), prior, monitor.check)
        return found - _UPSET * (source is choice.source)

    source = min(rivals, key=cost)
    return (
        choice if source is choice.source else replace(choice, source=source, kernel=rivals[source])
    )


def _from_streak(level: Level, streak: Tensor, prior: Prior, monitor: Monitor) -> Candidates:
    """Return the lights' kernel as it is, and as the scene refines it."""
    streak = streak.to(level.canvas.values.device)
    refined = kernels.trimmed(refine(level.cropped(len(streak)), streak, prior, monitor.check))
    size = max(len(streak), len(refined))
    both = torch.stack([kernels.framed(kernel, size) for kernel in (streak, refined)])
    credit = min(_MOST_CREDIT, _CREDIT * streaks.slenderness(streak.cpu().numpy()))
    return Candidates(Source.STREAKS, both, both.new_tensor([0, _REFINED_CHARGE]) - credit)


def _shake_if_better(
    level: Level,
    shake: ShakeModel,
    uniform: Estimate,
    score: float,
    request: Request,
    monitor: Monitor,
) -> Estimate:
    """Take the local kernels if they lead, and the contest finds blur where they have some."""
    assert uniform.kernel is not None
    grid = shake.grid()
    models: list[BlurModel] = [shake, UniformModel(uniform.kernel)]
    local, shared = (flaws(level, model, request.prior, monitor.check) for model in models)
    if local < shared - _SHAKE_LEAD:

        def choice(place: places.Place) -> Choice:
            kernel = kernels.trimmed(place.kernel(grid))
            measured = [free_shapes(Source.FREE, kernel[None], level.noise)]
            weight = request.prior.weight
            return contest(place.level, measured, len(kernel), score, weight, None, monitor.check)

        quarters = places.places(level, 2, max(_CONTEST_SIDE, 4 * shake.size))
        blur = description.of_grid(grid)
        judgement = verdict.of_choices([*map(choice, quarters)], blur)
        if judgement.label == verdict.DEBLURRED or uniform.verdict.label != verdict.DEBLURRED:
            return Estimate(judgement, grid, blur, *shake.weighted_poses())
    poses, weights = nonuniform.translations(uniform.kernel)
    return replace(uniform, poses=poses, pose_weights=weights)


def _finished(kernel: Tensor, request: Request) -> Tensor:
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
