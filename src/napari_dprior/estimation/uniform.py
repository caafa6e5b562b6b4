"""One kernel for the whole image: the free forms that enter the contest, and its winner."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from napari_dprior.estimation import description, long_trails, retrieval, streaks, verdict
from napari_dprior.estimation.candidate import PATCHES, Candidates, Source
from napari_dprior.estimation.contest import Choice, contest, free_shapes
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level, scale_of
from napari_dprior.estimation.refine import WIDE_SIDE, refine, settled
from napari_dprior.estimation.search_settings import SearchSettings, finished
from napari_dprior.estimation.trial import flaws_of_each
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.psf import shapes

# A real blur is in one piece, but for faint links; islands fit a texture's spectrum. In nats.
_FAINT_LINKS, _SCATTER_CHARGE = 0.1, 80.0
# In nats. Lights show a kernel's faint tail, which the scene alone lets the refiner drop.
_REFINED_CHARGE = 6.0
# In nats, for each unit of slenderness: a long trail does not recur by chance.
_CREDIT, _MOST_CREDIT = 2.5, 15.0
# A long kernel in a clear image must leave this much less of `flaws` than the contest's winner.
_UPSET, _LONG, _QUIET, _NEARLY_STRAIGHT = 2.0, 21, 0.01, 0.7
# Squared radius over area, as of a Gaussian 2.5 times as long as it is wide. Curves pass it too.
_SLENDER = 0.23
# The deviations of the lenses that a trail may have been seen through, and their charge in nats.
_SOFTNESS, _SOFTNESS_CHARGE = (1.0, 1.5, 2.2), 2.0


def polished(
    level: Level, kernel: Tensor, number: int, prior: Prior, check: Callable[[], None]
) -> Tensor:
    """Refine the kernel that the search found at level `number`."""
    if long_trails.is_long(kernel, level.noise):
        return long_trails.regrown(level, number, kernel, prior, check)
    level = level.coarser(number)
    near, wide = level.cropped(len(kernel)), level.cropped(len(kernel), WIDE_SIDE)
    # The search stops early at a broad patch, which returns would grow into a cell's own shape.
    kernel = (refine if number else settled)(near, kernel, prior, check)
    if wide.observed.values.numel() > 2 * near.observed.values.numel():
        return refine(wide, kernel, prior, check, rounds=1, held=0.5)
    return kernel


def free_form(kernel: Tensor, number: int, noise: float) -> Candidates:
    """Enter a kernel of level `number` for the contest, at full scale."""
    kernel = kernels.trimmed(kernels.at_full_scale(kernel, scale_of(number)))
    free = free_shapes(Source.FREE, kernel[None], noise, scale_of(number))
    scattered = _SCATTER_CHARGE * max(0.0, kernels.stray_share(kernel) - _FAINT_LINKS)
    return replace(free, charges=free.charges + scattered)


def estimate_uniform(
    level: Level,
    score: float,
    free: Candidates,
    max_size: int,
    settings: SearchSettings,
    monitor: Monitor,
) -> Estimate:
    """Hold the contest, on the scene without its lights if they have a kernel to propose."""

    def winner(level: Level, score: float, measured: list[Candidates]) -> Estimate:
        rules = max_size, score, settings.prior, settings.lens, monitor.check
        choice = contest(level, measured, *rules)
        choice = _retried(choice, free, level, settings.prior, monitor)
        if choice.source in PATCHES and is_trail(free):
            measured = [*measured, _softened(free)]
            choice = contest(level, measured, *rules)
        if level.noise > _QUIET:
            held = choice.kernel, choice.source is Source.FREE
            drift = retrieval.rival_drift(level, *held, settings.prior, monitor.check)
            if drift is not None:
                retrieved = free_shapes(Source.FREE, drift[None], level.noise)
                choice = contest(level, [*measured, retrieved], *rules)
        kernel = finished(choice.kernel, settings)
        blur = description.of_kernel(choice.source, kernel)
        return Estimate(verdict.of_choice(choice, blur), kernel, blur)

    if (lights := settings.lights) is None:
        return winner(level, score, [free])
    streak, length = lights.streaks.kernel, lights.streaks.length

    def draws_them(found: Estimate) -> bool:
        return found.verdict.label == verdict.DEBLURRED and found.blur.size > length / 2

    if lights.scene and streak is not None and length <= max_size:
        proposed = _from_streak(lights.scene, streak, settings.prior, monitor)
        # The classifier takes the streaks for sharp lines, so it is not heard for less blur.
        if draws_them(found := winner(lights.scene, max(0.0, score), [free, proposed])):
            return found
    found = winner(level, score, [free])
    if lights.photograph and not draws_them(found):
        return replace(found, verdict=verdict.of_streaks(length, streak is not None))
    return found


def is_trail(free: Candidates) -> bool:
    """Tell a path in one piece from the patch that a lens leaves, or from clutter."""
    kernel = free.kernels[0]
    slender = kernels.radius(kernel) ** 2 > _SLENDER * kernels.area(kernel)
    return free.scale == 1 and slender and kernels.stray_share(kernel) < _FAINT_LINKS


def _softened(free: Candidates) -> Candidates:
    """Return a trail as soft lenses draw it. The refiner takes their softness for the scene's."""
    widths, size = free.kernels.new_tensor(_SOFTNESS), 2 * round(3 * max(_SOFTNESS)) + 1
    lenses = shapes.gaussians(widths, widths.new_zeros(len(widths), 2), size)
    soft = functional.conv2d(free.kernels, lenses[:, None], padding=size - 1)
    return replace(free, kernels=soft, charges=free.charges.expand(len(soft)) + _SOFTNESS_CHARGE)


def _retried(
    choice: Choice, found: Candidates, level: Level, prior: Prior, monitor: Monitor
) -> Choice:
    """Try the winner against a long rival, since the spectrum sees neither its detail nor phase."""
    free = found.kernels[0]
    if level.noise > _QUIET or len(free) < _LONG:
        return choice
    if choice.source is Source.FREE:
        rival = replace(choice, source=Source.DRIFT, kernel=choice.line)
        # A line that is far from the truth can come out deceptively crisp.
        plausible = kernels.likeness(free, choice.line) > _NEARLY_STRAIGHT
    else:
        rival = replace(choice, source=Source.FREE, kernel=free)
        plausible = choice.source is Source.DRIFT or (choice.source in PATCHES and is_trail(found))
    if not plausible:
        return choice
    level = level.cropped(len(free))
    models = [UniformModel(entrant.kernel) for entrant in (choice, rival)]
    first, second = flaws_of_each(level, models, prior, monitor.check)
    return rival if second < first - _UPSET else choice


def _from_streak(level: Level, streak: Tensor, prior: Prior, monitor: Monitor) -> Candidates:
    """Return the lights' kernel as it is, and as the scene refines it."""
    streak = streak.to(level.observed.values.device)
    refined = refine(level.cropped(len(streak)), streak, prior, monitor.check)
    size = max(len(streak), len(refined))
    both = torch.stack([kernels.framed(kernel, size) for kernel in (streak, refined)])
    credit = min(_MOST_CREDIT, _CREDIT * streaks.slenderness(streak.cpu().numpy()))
    return Candidates(Source.STREAKS, both, both.new_tensor([0, _REFINED_CHARGE]) - credit)
