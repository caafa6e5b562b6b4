"""The `Estimator` for planes: find a kernel or a grid of them, and decide once."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from napari_dprior import wording
from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation import description
from napari_dprior.estimation.estimate import Conditions, Estimate
from napari_dprior.estimation.optics_prior import expected_cutoffs
from napari_dprior.estimation.planes import (
    findings,
    haze,
    li2018,
    nonuniform,
    photographs,
    sampling,
)
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.grey import finest_level
from napari_dprior.estimation.planes.inference import wiener_filters
from napari_dprior.estimation.planes.levels import Level
from napari_dprior.estimation.planes.reduction import informative
from napari_dprior.estimation.planes.search import is_other_blur, search, search_by_network
from napari_dprior.estimation.planes.streaks import Streaks
from napari_dprior.networks.bundle import Networks
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import gradient, irfft, shifted_spectrum, squared_length
from napari_dprior.operators.uniform import UniformModel
from napari_dprior.optics import Optics
from napari_dprior.progress import Monitor
from napari_dprior.wording import Verdict, notice

MAX_AUTO_SIZE = 151
_EXPENDABLE_TAIL = 0.004
_TRIAL_SIDE = 200
# In simulation, about 95% of photographs stay under this.
_COST_OF_MOVING = 0.006


def estimate_kernel(
    samples: Sequence[Sample],
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    """Find a kernel, or a grid of them, and the gamma that it should be removed at."""
    options, device = conditions.options, networks.device
    is_usual = options.mode == "uniform" and options.method != "paper"
    if is_usual and (factor := min(sampling.binning_of(one, device) for one in samples)) > 1:
        binned = [sampling.binned(one, factor, device) for one in samples]
        coarse = sampling.for_binned(conditions, factor)
        found = _estimate(binned, coarse, networks, monitor.span(0, 0.8))
        if found.verdict.label == wording.DEBLURRED:
            return sampling.enlarged(found, factor, options.kernel_size)
        monitor = monitor.span(0.8, 1)  # A narrow blur may show only in the finer pixels.
    return _estimate(samples, conditions, networks, monitor)


def kernel_fits(
    sample: Sample,
    shared: Estimate,
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> bool:
    """Tell whether a plane may have a blur that was found in others."""
    clues = clues_of([sample], conditions, networks)
    if clues is None or findings.objection(clues.level):
        return True
    if shared.reference is None or shared.gamma != 1:  # A photograph stays on its own.
        return False
    kernel = shared.reference.to(networks.device)
    return not is_other_blur(clues, kernel, shared.blur.is_motion, monitor.check)


def _estimate(
    samples: Sequence[Sample],
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    options, sample = conditions.options, samples[0]
    if (clues := clues_of(samples, conditions, networks)) is None:
        return Estimate(wording.BLANK)
    objection = findings.objection(clues.level)
    if objection and not options.force:
        return Estimate(objection)
    streaks, published = None, options.method == "paper"
    if published:
        found = _as_published(clues, conditions, monitor)
    else:
        if not conditions.optics:
            streaks = photographs.streaks_in(sample.values, sample.calibration)
        if streaks and streaks.kernel is not None and streaks.length <= clues.max_size:
            clues = replace(clues, streak=streaks.kernel.to(networks.device))
        share = 0.3 if options.mode == "nonuniform" else 1.0
        found = _uniform(clues, conditions, monitor.span(0, share))
        if streaks and sample.calibration.compression:
            found = _checked_against(streaks, found, clues, sample, monitor)
        monitor.report(share, found.kernel)
        if options.mode == "nonuniform":
            focal_length = _focal_length(conditions)
            found = nonuniform.if_better(found, clues, focal_length, monitor.span(share, 1))
        if options.remove_haze:
            found = _with_haze(found, clues, conditions, monitor)
    judgement = objection or found.verdict
    if judgement.label != wording.DEBLURRED and not options.force:
        return Estimate(judgement, reference=found.reference)
    assert found.kernel is not None
    kernel, gamma, lit = found.kernel.cpu(), options.gamma, streaks is not None
    if gamma == "auto":
        gamma = (
            1.0
            if published
            else photographs.gamma_of(sample.values, sample.calibration, kernel, lit)
        )
    poses, weights = (None if t is None else t.cpu() for t in (found.poses, found.pose_weights))
    return Estimate(
        judgement.forced(found.blur.phrase),
        kernel,
        found.blur,
        poses,
        weights,
        gamma,
        reference=found.reference,
    )


def clues_of(samples: Sequence[Sample], conditions: Conditions, networks: Networks) -> Clues | None:
    """Return what a search goes by, or None if all the samples are blank."""
    options, optics = conditions.options, conditions.optics
    levels = [finest_level(s.calibration, s.values, networks.device) for s in samples]
    if not any(levels):
        return None
    level = Level.joined([level for level in levels if level])
    largest = max(5, min(MAX_AUTO_SIZE, min(level.observed.shape) // 4) | 1)
    logs, spreads = expected_cutoffs(optics or Optics())
    return Clues(
        level,
        largest if options.kernel_size == "auto" else options.kernel_size,
        networks,
        options.prior_weight,
        logs[0].item() if spreads[0] < 1 else None,
    )


def _uniform(clues: Clues, conditions: Conditions, monitor: Monitor) -> Estimate:
    found = search(clues, monitor)
    advice = findings.advice_on(found, clues.networks.gain_predictor)
    kernel = _finished(advice.kernels[0], clues.level, conditions)
    blur = findings.described(found.opinion, kernel)
    return Estimate(findings.judged(advice, blur), kernel, blur, reference=found.likeliest[0].cpu())


def _checked_against(
    streaks: Streaks, found: Estimate, clues: Clues, sample: Sample, monitor: Monitor
) -> Estimate:
    """Refuse a photograph if the kernel leaves its streaks unexplained, or the rest is sharp."""
    assert found.kernel is not None
    explains_them = kernels.extent(found.kernel, 0.02) > streaks.length / 2
    if explains_them and found.verdict.label == wording.DEBLURRED:
        device = clues.networks.device
        rest = photographs.without_lights(sample.values, sample.calibration, streaks, device)
        unlit = rest and search_by_network(replace(clues, level=rest), Monitor(monitor.check))
        if not (
            unlit and findings.is_sharp(findings.advice_on(unlit, clues.networks.gain_predictor))
        ):
            return found
    code = "varying_streaks" if streaks.kernel is None else "unconfirmed_streaks"
    return replace(found, verdict=Verdict.of(wording.UNRELIABLE, code, length=streaks.length))


def _with_haze(found: Estimate, clues: Clues, conditions: Conditions, monitor: Monitor) -> Estimate:
    """Add the skirt to a kernel. If that was not to be removed, the skirt alone is."""
    assert found.kernel is not None
    shares, kernel, blur = haze.haze_shares(clues, monitor.check), found.kernel, found.blur
    skirt = notice("haze", share=1 - shares[0].item())
    if found.verdict.label == wording.DEBLURRED or conditions.options.force:
        blur = replace(blur, phrase=notice("both", first=blur.phrase, second=skirt))
    else:
        kernel = kernels.identity(1, kernel.device)
        blur = replace(description.of_kernel("lens", kernel), phrase=skirt)
    size = conditions.options.kernel_size
    kernel = haze.with_haze(kernel, shares, min(conditions.shape) // 2 if size == "auto" else size)
    return replace(found, verdict=blur.removed(), kernel=kernel, blur=blur)


def _as_published(clues: Clues, conditions: Conditions, monitor: Monitor) -> Estimate:
    """Run the paper's algorithm, which must be told the kernel's size and never refuses."""
    size, rest = clues.max_size, monitor.span(0.2, 1)
    if unknown := conditions.options.kernel_size == "auto":
        kernel = li2018.pruned(search(clues, monitor.span(0, 0.2)).likeliest[0])
        size = min(size, 2 * kernels.reach(kernel) + 5)
    if conditions.options.mode == "uniform":
        kernel = li2018.estimate_uniform(clues, size, rest)
        kernel = _finished(kernel, clues.level, conditions)
        blur = description.of_kernel("irregular", kernel)
        return Estimate(Verdict.of(wording.DEBLURRED, "paper", blur=blur.phrase), kernel, blur)
    size = min(clues.max_size, 2 * size + 1) if unknown else size
    shake = li2018.estimate_poses(clues, size, _focal_length(conditions), rest)
    blur = description.of_grid(grid := shake.grid())
    return Estimate(
        Verdict.of(wording.DEBLURRED, "paper", blur=blur.phrase),
        grid,
        blur,
        *shake.weighted_poses(),
    )


def _focal_length(conditions: Conditions) -> float:
    return conditions.options.focal_length or float(max(conditions.shape))


def _tied_to_pixels(kernel: Tensor, level: Level) -> bool:
    """Tell a scene whose edges follow the pixel grid, as printed text does: a shift blurs them."""
    part, size = informative(level.observed, max(_TRIAL_SIDE, 4 * len(kernel))), len(kernel)
    observed, noise = part.periodic(size), level.noise**2 / part.values.var((2, 3), keepdim=True)
    blur = UniformModel(kernel).operator(observed.shape)
    restored = wiener_filters(observed, blur, noise, size)[:, 1]
    moved = irfft(shifted_spectrum(restored, restored.new_full((2,), -0.5)), observed.shape)
    rows, columns = (slice(side // 8, side - side // 8) for side in part.shape)
    edges = squared_length(gradient(torch.stack([restored, moved])))[..., rows, columns].flatten(1)
    # The first norm over the second says how spread the edges are (Krishnan et al. 2011).
    here, there = edges.sqrt().mean(1).log() - edges.mean(1).log() / 2
    return bool(there - here > _COST_OF_MOVING)


def _finished(kernel: Tensor, level: Level, conditions: Conditions) -> Tensor:
    """Centre the kernel, so that the image stays in place, and give it its final frame.

    Blur seldom shows where the sharp image lay, so a kernel drifts by a random fraction of a pixel.
    """
    found, size = kernel, conditions.options.kernel_size
    kernel = kernels.trimmed(found)
    size = len(kernel) if size == "auto" else size
    if conditions.one_of_several:
        # Cropping first keeps the frame from moving the centre again.
        kernel = kernels.centred(kernels.framed(kernels.framed(kernel, size), size + 8))
    else:
        if not _tied_to_pixels(found, level):
            kernel = kernels.centred(kernels.framed(kernel, len(kernel) + 8))
        # A lopsided kernel in a tight frame keeps its tail rather than its centre.
        kernel = kernels.framed(kernel, 2 * len(kernel) + 1)
        first, last = kernels.bounds(kernel, _EXPENDABLE_TAIL)
        spill = (-(size // 2) - first).clamp(min=0) - (last - size // 2).clamp(min=0)
        kernel = kernels.moved(kernel, spill.float())
    return kernels.normalised(kernels.framed(kernel, size))
