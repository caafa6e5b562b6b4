"""The three public jobs, over all the planes of an array."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from napari_dprior.estimation.request import Estimate
from napari_dprior.images import assembly, devices, psf
from napari_dprior.images.calibration import Calibration
from napari_dprior.images.plane import Finding, Planes
from napari_dprior.images.sampling import WHOLE, is_large, region_window, sample_window
from napari_dprior.images.scheduling import for_each
from napari_dprior.images.stack import Index, Stack, Window
from napari_dprior.monitor import Monitor
from napari_dprior.networks import weight_files
from napari_dprior.optics import Optics, by_index
from napari_dprior.options import Options
from napari_dprior.parallel import width_for
from napari_dprior.result import DeblurResult

MAX_NONUNIFORM_PIXELS = 2**24
_SHARED_PLANES = 4
_CLEAR = 25
_FAINT_SHARE = 0.5
_EMPTY_SHARE = 1 / 3
_LARGEST_KERNEL_SHARE = 0.75


def deblur(
    image: Any, options: Options, monitor: Monitor, earlier: DeblurResult | None = None
) -> dict[str, Any]:
    """Return the fields of a `DeblurResult`. With an `earlier` one, its kernels are reused."""
    stack, planes = _prepare(image, options)
    area = estimation_area(stack, options)
    shared, start, optics = None, 0.0, by_index(options.optics, stack.planes)
    if options.shared_kernel and stack.planes and not earlier:
        if len(set(optics.values())) > 1:
            raise ValueError(
                "Planes with different optics share no kernel. Run each channel alone."
            )
        start = 0.75 * min(1, _SHARED_PLANES / math.prod(stack.planes))
        shared = _shared_estimate(
            stack, planes, area, optics.copy().popitem()[1], monitor.span(0, start)
        )

    def arguments(index: Index) -> tuple[Any, ...]:
        window = source = sample_window(stack, index)
        known = assembly.estimate_of(earlier, index) if earlier else shared
        if not known and (options.region or options.mode == "nonuniform"):
            source = _estimation_window(stack, index, options, area)
        other = None if source == window else stack.part(index, source)
        return stack.part(index, window), window, other, known, optics[index]

    middle = start + (1 - start) * (1 if planes.keep_images or stack.lazy else 0.4)
    found = _each(stack, planes, planes.deblur, arguments, monitor.span(start, middle))
    rest = monitor.span(middle, 1)
    estimates = [finding.estimate for finding in found.values()]
    if earlier:
        blurs = {name: getattr(earlier, name) for name in ("kernel", "poses", "pose_weights")}
    else:
        blurs = assembly.blurs(
            [shared] if shared else estimates, stack.planes * (not shared), planes
        )
    return {
        **assembly.latent_and_residual(stack, found, rest.span(0, 0.9)),
        "activation": assembly.activation(stack, found, rest.span(0.9, 1)),
        "probability_before": assembly.by_plane([expit(f.before) for f in found.values()], stack),
        "probability_after": assembly.by_plane([expit(f.after) for f in found.values()], stack),
        "verdict": assembly.by_plane([e.verdict.label for e in estimates], stack),
        "reason": assembly.by_plane([e.verdict.reason for e in estimates], stack),
        "blur_kind": assembly.by_plane([e.blur.kind for e in estimates], stack),
        "blur_size": assembly.by_plane([e.blur.size for e in estimates], stack),
        "gamma": assembly.by_plane([e.gamma for e in estimates], stack),
        **blurs,
    }


def deconvolve(image: Any, kernel: Any, options: Options, monitor: Monitor) -> Any:
    """Return the image restored with a known kernel."""
    stack, planes = _prepare(image, options)
    kernels = psf.kernels_by_plane(kernel, stack)

    def arguments(index: Index) -> tuple[Any, ...]:
        window = sample_window(stack, index)
        return stack.part(index, window), window, kernels[index]

    share = 1 if stack.lazy else 0.15
    found = _each(stack, planes, planes.adopt, arguments, monitor.span(0, share))
    return assembly.latent(stack, found, monitor.span(share, 1))


def blur_map(image: Any, options: Options, monitor: Monitor) -> dict[str, Any]:
    """Return the fields of a `BlurMap`."""
    stack, planes = _prepare(image, options)

    def arguments(index: Index) -> tuple[Any, ...]:
        return (stack.part(index, sample_window(stack, index)),)

    share = 1 if planes.keep_images or stack.lazy else 0.3
    found = _each(stack, planes, planes.assess, arguments, monitor.span(0, share))
    scores = [finding.before for finding in found.values()]
    faint = _beyond_the_specimen([finding.recipe.calibration for finding in found.values()], stack)
    return {
        "activation": assembly.activation(stack, found, monitor.span(share, 1)),
        "probability": assembly.by_plane(expit(scores), stack),
        "score": assembly.by_plane(np.where(faint, np.inf, scores), stack),
    }


def _beyond_the_specimen(planes: list[Calibration], stack: Stack) -> np.ndarray:
    """Find the planes that must not rank: noise and specks look sharper than a soft specimen."""
    clarity, spread = np.array([(plane.clarity, plane.spread) for plane in planes]).T
    faint: np.ndarray = clarity < min(_CLEAR, _FAINT_SHARE * clarity.max())
    # Brightness compares only within one series; channels differ in it anyway.
    if len(planes) > 2 and len(planes) == max(stack.planes):
        runner_up = np.sort(spread)[-2]  # One cosmic ray can make a plane the best.
        faint |= spread < _EMPTY_SHARE * runner_up
    return faint


def _prepare(image: Any, options: Options) -> tuple[Stack, Planes]:
    """Refuse bad input before any work."""
    stack = Stack.of(image, options.channel_axis)
    devices.resolve(options.device)
    weight_files.load_classifier(options.model, devices.CPU)
    several = math.prod(stack.planes) > 1
    keep_images = not stack.lazy and not is_large(stack.shape)
    return stack, Planes(options, stack.shape, stack.has_alpha, several, keep_images)


def _each(
    stack: Stack,
    planes: Planes,
    task: Callable[..., Finding],
    arguments: Callable[[Index], Any],
    monitor: Monitor,
) -> dict[Index, Finding]:
    width = width_for(math.prod(stack.shape), devices.resolve(planes.options.device))
    return dict(for_each(list(stack.indices()), stack.lazy, task, arguments, monitor, width))


def estimation_area(stack: Stack, options: Options) -> Window:
    """Return the part of each plane that the blur is estimated from, if the options fit it."""
    if options.mode == "nonuniform" and math.prod(stack.shape) > MAX_NONUNIFORM_PIXELS:
        raise ValueError(
            f"The image, {stack.shape}, is too large for non-uniform mode, whose limit is "
            f"{MAX_NONUNIFORM_PIXELS:,} px. Bin the image, or use mode 'uniform'."
        )
    area = WHOLE if options.region is None else region_window(options.region, stack.shape)
    side = min(len(range(length)[part]) for length, part in zip(stack.shape, area, strict=True))
    most = int(_LARGEST_KERNEL_SHARE * side) - 1 | 1
    if options.kernel_size != "auto" and options.kernel_size > most:
        raise ValueError(
            f"kernel_size {options.kernel_size} is too large for an image or region whose shorter "
            f"side is {side} px. Use at most {most}, or 'auto'."
        )
    return area


def _estimation_window(stack: Stack, index: Index, options: Options, area: Window) -> Window:
    return WHOLE if options.mode == "nonuniform" else sample_window(stack, index, area)


def _shared_estimate(
    stack: Stack, planes: Planes, area: Window, optics: Optics | None, monitor: Monitor
) -> Estimate:
    """Estimate from the first plane with contrast in each of a few runs of planes."""
    indices = list(stack.indices())
    samples = []
    for run in np.array_split(np.arange(len(indices)), _SHARED_PLANES):
        for number in np.roll(run, -(len(run) // 2)):
            monitor.check()
            window = _estimation_window(stack, indices[number], planes.options, area)
            pixels = np.asarray(stack.part(indices[number], window))
            if not (finding := planes.assess(pixels, monitor)).recipe.calibration.blank:
                samples.append((finding, pixels))
                break
    return planes.estimate(samples, optics, monitor)
