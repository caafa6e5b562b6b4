"""The `Estimator` for planes: find a kernel or a grid of them, and decide once."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from napari_dprior import notices
from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation import description, li2018
from napari_dprior.estimation.estimate import Conditions, Estimate, expected_cutoffs
from napari_dprior.estimation.planes import nonuniform, photographs
from napari_dprior.estimation.planes.inference import coarser, wiener_filters
from napari_dprior.estimation.planes.levels import Level, finest_level, most_informative_crop
from napari_dprior.estimation.planes.looks import (
    EstimationInputs,
    describe_blur,
    give_verdict,
    is_sharp,
    predict_gain,
    rejection_reason,
)
from napari_dprior.estimation.planes.search import is_other_blur, search_by_network, search_kernel
from napari_dprior.estimation.planes.streaks import Streaks
from napari_dprior.networks.estimator import HAZE_WIDTHS
from napari_dprior.networks.noise_meter import BINS, BLOCK, block_spectra
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import Verdict, notice
from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import (
    frequencies,
    gradient,
    irfft,
    rfft,
    shifted_spectrum,
    squared_length,
)
from napari_dprior.operators.planes import UniformModel
from napari_dprior.optics import Optics
from napari_dprior.progress import Monitor
from napari_dprior.psf.given import rebin
from napari_dprior.sensor.calibration import Calibration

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
    if is_usual and (factor := min(binning_of(one, device) for one in samples)) > 1:
        binned = [bin_sample(one, factor, device) for one in samples]
        coarse = bin_conditions(conditions, factor)
        found = _estimate(binned, coarse, networks, monitor.span(0, 0.8))
        if found.verdict.label == notices.DEBLURRED:
            return enlarge_estimate(found, factor, options.kernel_size)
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
    inputs = gather_inputs([sample], conditions, networks)
    if inputs is None or rejection_reason(inputs.level):
        return True
    if shared.reference is None or shared.gamma != 1:  # A photograph stays on its own.
        return False
    kernel = shared.reference.to(networks.device)
    return not is_other_blur(inputs, kernel, shared.blur.is_motion, monitor.check)


def _estimate(
    samples: Sequence[Sample],
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    options, sample = conditions.options, samples[0]
    if (inputs := gather_inputs(samples, conditions, networks)) is None:
        return Estimate(notices.BLANK)
    objection = rejection_reason(inputs.level)
    if objection and not options.force:
        return Estimate(objection)
    streaks, published = None, options.method == "paper"
    if published:
        found = _as_published(inputs, conditions, monitor)
    else:
        if not conditions.optics:
            streaks = photographs.streaks_in(sample.values, sample.calibration)
        if streaks and streaks.kernel is not None and streaks.length <= inputs.max_size:
            inputs = replace(inputs, streak=streaks.kernel.to(networks.device))
        share = 0.3 if options.mode == "nonuniform" else 1.0
        found = _uniform(inputs, conditions, monitor.span(0, share))
        if streaks and sample.calibration.compression:
            found = _checked_against(streaks, found, inputs, sample, monitor)
        monitor.report(share, found.kernel)
        if options.mode == "nonuniform":
            focal_length = _focal_length(conditions)
            found = nonuniform.estimate_nonuniform(
                found, inputs, focal_length, monitor.span(share, 1)
            )
        if options.remove_haze:
            found = _with_haze(found, inputs, conditions, monitor)
    judgement = objection or found.verdict
    if judgement.label != notices.DEBLURRED and not options.force:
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


def gather_inputs(
    samples: Sequence[Sample], conditions: Conditions, networks: Networks
) -> EstimationInputs | None:
    """Return what a search goes by, or None if all the samples are blank."""
    options, optics = conditions.options, conditions.optics
    levels = [finest_level(s.calibration, s.values, networks.device) for s in samples]
    if not any(levels):
        return None
    level = Level.joined([level for level in levels if level])
    largest = max(5, min(MAX_AUTO_SIZE, min(level.observed.shape) // 4) | 1)
    logs, spreads = expected_cutoffs(optics or Optics())
    return EstimationInputs(
        level,
        largest if options.kernel_size == "auto" else options.kernel_size,
        networks,
        options.prior_weight,
        logs[0].item() if spreads[0] < 1 else None,
    )


def _uniform(inputs: EstimationInputs, conditions: Conditions, monitor: Monitor) -> Estimate:
    found = search_kernel(inputs, monitor)
    advice = predict_gain(found, inputs.networks.gain_predictor)
    kernel = _finished(advice.kernels[0], inputs.level, conditions)
    blur = describe_blur(found.opinion, kernel)
    return Estimate(give_verdict(advice, blur), kernel, blur, reference=found.likeliest[0].cpu())


def _checked_against(
    streaks: Streaks, found: Estimate, inputs: EstimationInputs, sample: Sample, monitor: Monitor
) -> Estimate:
    """Refuse a photograph if the kernel leaves its streaks unexplained, or the rest is sharp."""
    assert found.kernel is not None
    explains_them = kernels.extent(found.kernel, 0.02) > streaks.length / 2
    if explains_them and found.verdict.label == notices.DEBLURRED:
        device = inputs.networks.device
        rest = photographs.without_lights(sample.values, sample.calibration, streaks, device)
        unlit = rest and search_by_network(replace(inputs, level=rest), Monitor(monitor.check))
        if not (unlit and is_sharp(predict_gain(unlit, inputs.networks.gain_predictor))):
            return found
    code = "varying_streaks" if streaks.kernel is None else "unconfirmed_streaks"
    return replace(found, verdict=Verdict.of(notices.UNRELIABLE, code, length=streaks.length))


def _with_haze(
    found: Estimate, inputs: EstimationInputs, conditions: Conditions, monitor: Monitor
) -> Estimate:
    """Add the skirt to a kernel. If that was not to be removed, the skirt alone is."""
    assert found.kernel is not None
    shares, kernel, blur = haze_shares(inputs, monitor.check), found.kernel, found.blur
    skirt = notice("haze", share=1 - shares[0].item())
    if found.verdict.label == notices.DEBLURRED or conditions.options.force:
        blur = replace(blur, phrase=notice("both", first=blur.phrase, second=skirt))
    else:
        kernel = kernels.identity(1, kernel.device)
        blur = replace(description.describe_kernel("lens", kernel), phrase=skirt)
    size = conditions.options.kernel_size
    kernel = add_haze(kernel, shares, min(conditions.shape) // 2 if size == "auto" else size)
    return replace(found, verdict=blur.removed(), kernel=kernel, blur=blur)


def _as_published(inputs: EstimationInputs, conditions: Conditions, monitor: Monitor) -> Estimate:
    """Run the paper's algorithm, which must be told the kernel's size and never refuses."""
    size, rest = inputs.max_size, monitor.span(0.2, 1)
    if unknown := conditions.options.kernel_size == "auto":
        kernel = li2018.pruned(search_kernel(inputs, monitor.span(0, 0.2)).likeliest[0])
        size = min(size, 2 * kernels.reach(kernel) + 5)
    if conditions.options.mode == "uniform":
        kernel = li2018.estimate_uniform(inputs, size, rest)
        kernel = _finished(kernel, inputs.level, conditions)
        blur = description.describe_kernel("irregular", kernel)
        return Estimate(Verdict.of(notices.DEBLURRED, "paper", blur=blur.phrase), kernel, blur)
    size = min(inputs.max_size, 2 * size + 1) if unknown else size
    shake = li2018.estimate_poses(inputs, size, _focal_length(conditions), rest)
    blur = description.describe_grid(grid := shake.grid())
    return Estimate(
        Verdict.of(notices.DEBLURRED, "paper", blur=blur.phrase),
        grid,
        blur,
        *shake.weighted_poses(),
    )


def _focal_length(conditions: Conditions) -> float:
    return conditions.options.focal_length or float(max(conditions.shape))


def _tied_to_pixels(kernel: Tensor, level: Level) -> bool:
    """Tell a scene whose edges follow the pixel grid, as printed text does: a shift blurs them."""
    part, size = (
        most_informative_crop(level.observed, max(_TRIAL_SIDE, 4 * len(kernel))),
        len(kernel),
    )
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


# In pixels. A smaller plane shows too little of its blur.
_MIN_SIDE = 96
# After binning, the signal of an oversampled plane reaches at most this many cycles a pixel.
_BINNED_BAND = 0.18
_MAX_BINNING = 4
# Times the noise's power. A fainter signal ends where the noise hides it, and not at a cut-off.
_CLEAR = 300


def binning_of(sample: Sample, device: torch.device) -> int:
    """Return how many pixels along a side can be joined at no loss."""
    factors = []
    for channel, pixels in zip(sample.calibration.channels, sample.values, strict=True):
        if channel is None:
            continue
        if (spectrum := channel.sensor.spectrum) is not None:
            factors.append(spectrum.enlargement)
        elif sample.calibration.compression is None:
            band = _band_of_signal(channel.to_unit(pixels, device))
            factors.append(int(_BINNED_BAND / band))
    most = min(_MAX_BINNING, min(sample.values.shape[1:]) // _MIN_SIDE)
    return max(1, min([most, *(factors or [1])]))


def bin_sample(sample: Sample, factor: int, device: torch.device) -> Sample:
    """Return the means of cells, calibrated anew."""
    pixels = sample.calibration.colours(sample.values)
    count, height, width = len(pixels), *(side // factor for side in pixels.shape[1:])
    cells = pixels[:, : height * factor, : width * factor].reshape(
        count, height, factor, -1, factor
    )
    means = cells.mean((2, 4), np.float64)
    return replace(
        sample,
        values=means,
        crop=(slice(0, height), slice(0, width)),
        calibration=Calibration.measure(means, False, device),
    )


def bin_conditions(conditions: Conditions, factor: int) -> Conditions:
    """Return the same conditions in the larger pixels."""
    options, optics = conditions.options, conditions.optics
    if options.kernel_size != "auto":
        options = options.updated(kernel_size=max(3, options.kernel_size // factor))
    if optics and optics.pixel_size:
        optics = replace(optics, pixel_size=optics.pixel_size * factor)
    shape = tuple(side // factor for side in conditions.shape)
    return replace(conditions, options=options, optics=optics, shape=shape)


def enlarge_estimate(found: Estimate, factor: int, size: int | str) -> Estimate:
    """Return an estimate from binned planes in the plane's own pixels, in a frame of `size`."""
    assert found.kernel is not None
    assert found.reference is not None
    kernel, reference = (_magnified(one, factor) for one in (found.kernel, found.reference))
    kernel = kernels.framed(kernel, size) if isinstance(size, int) else kernels.trimmed(kernel)
    kernel = kernels.normalised(kernel)
    blur, phrase = description.describe_kernel(found.blur.kind, kernel), found.blur.phrase
    if phrase["code"] in ("haze", "both"):
        blur = replace(blur, phrase=phrase | {"first": blur.phrase})
    return replace(found, verdict=blur.removed(), kernel=kernel, blur=blur, reference=reference)


def _magnified(kernel: torch.Tensor, factor: int) -> torch.Tensor:
    values = np.pad(kernel.cpu().double().numpy(), 1)
    return kernels.normalised(torch.from_numpy(rebin(rebin(values, 0, factor), 1, factor)).float())


def _band_of_signal(plane: torch.Tensor) -> float:
    """Return the highest frequency, in cycles a pixel, whose power stands out of the noise."""
    powers = (spectra := block_spectra(plane, BLOCK)).mean(0)
    steps = torch.arange(BINS, device=plane.device)
    reach = steps.maximum(steps[:, None])
    noise = powers[reach > BINS // 2].median()
    if not len(spectra) or powers.max() < _CLEAR * noise:
        return 0.5
    above = powers > 1.5 * noise
    return (int((reach * above).max()) + 0.5) / BLOCK


_SIDE, _FRAME = 256, 23
# In deviations of the broadest Gaussian.
_REACH = 2.2


def haze_shares(inputs: EstimationInputs, check: Callable[[], None]) -> Tensor:
    """Return the shares of the light in focus, and at each of the `HAZE_WIDTHS`.

    The network sees the planes halved, so that its view spans the skirt.
    """
    looks = inputs.looks(most_informative_crop(coarser(inputs.level.observed), _SIDE), 1, check)
    found = looks.repeated(looks.first(_FRAME), 3)[1:]
    return torch.cat([one.opinion.haze for one in found]).softmax(1).mean(0)


def add_haze(kernel: Tensor, shares: Tensor, most: int) -> Tensor:
    """Spread a kernel, or each of a grid, over a frame of at `most` that side."""
    size = max(kernel.shape[-1], min(most, int(2 * _REACH * HAZE_WIDTHS[-1])) | 1)
    shape = (2 * size + 1,) * 2
    down, across = frequencies(shape, kernel.device)
    widths = kernel.new_tensor([0, *HAZE_WIDTHS])[:, None, None]
    gains = torch.tensordot(shares, (-0.5 * widths**2 * (down**2 + across**2)).exp(), 1)
    spread = irfft(rfft(kernels.framed(kernel, shape[0])) * gains, shape)
    spread = kernels.framed(spread, size).clamp(min=0)
    return spread / spread.sum((-2, -1), True)
