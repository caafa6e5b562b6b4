"""The public jobs in 3D, over all the volumes of an array."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from napari_dprior.estimation.description import Description
from napari_dprior.estimation.verdict import Verdict
from napari_dprior.images import assembly, beads, bricks, devices, volume, volume_psf
from napari_dprior.images.jobs import estimation_area
from napari_dprior.images.plane import Finding
from napari_dprior.images.scheduling import for_each
from napari_dprior.images.stack import Index, Stack, as_array
from napari_dprior.images.volume import VolumeEstimate, VolumeFinding
from napari_dprior.images.volume_sampling import Sample
from napari_dprior.monitor import Monitor
from napari_dprior.networks import weight_files
from napari_dprior.optics import Optics, by_index
from napari_dprior.options import Options
from napari_dprior.result import DeblurResult

MIN_DEPTH = 4


@dataclass(frozen=True)
class Volumes:
    """A view of the user's array as ``(*volumes, z, y, x)``, with any channels last of those."""

    array: Any
    moved: tuple[int, ...]
    """The user's axes that now stand before y and x."""

    @classmethod
    def of(cls, image: Any, options: Options) -> "Volumes":
        """Check an image, and arrange its axes."""
        array = as_array(image)
        moved = tuple(axis for axis in (options.channel_axis, options.z_axis) if axis is not None)
        real = array.ndim >= 2 + len(moved) and all(-array.ndim <= n < array.ndim for n in moved)
        if not real or len({axis % array.ndim for axis in moved}) < len(moved):
            raise ValueError(
                f"z_axis {options.z_axis} does not fit an image of shape {array.shape} with "
                f"channel_axis {options.channel_axis}. Name the axis of depth of a z-stack, or "
                "leave z_axis out."
            )
        volumes = cls(np.moveaxis(array, moved, range(-2 - len(moved), -2)), moved)
        if (depth := volumes.stack.planes[-1]) < MIN_DEPTH:
            raise ValueError(
                f"The stack has {depth} planes along z_axis, and 3D needs at least {MIN_DEPTH}. "
                "Check the axis, or restore the planes one by one."
            )
        devices.resolve(options.device)
        return volumes

    @property
    def stack(self) -> Stack:
        """The same voxels, as planes."""
        return Stack.of(self.array, None)

    @property
    def counts(self) -> Index:
        return tuple(self.array.shape[:-3])

    def in_user_order(self, array: Any) -> Any:
        return np.moveaxis(array, range(-2 - len(self.moved), -2), self.moved)

    def each(
        self, task: Callable[..., Any], arguments: Callable[[Index], Any], monitor: Monitor
    ) -> dict[Index, Any]:
        return dict(
            for_each(list(np.ndindex(self.counts)), self.stack.lazy, task, arguments, monitor)
        )


def deblur(
    image: Any, options: Options, monitor: Monitor, earlier: DeblurResult | None = None
) -> dict[str, Any]:
    """Return the fields of a `DeblurResult`. With an `earlier` one, its PSFs are reused."""
    volumes = Volumes.of(image, options)
    stack, counts, optics = volumes.stack, volumes.counts, by_index(options.optics, volumes.counts)
    weight_files.load_classifier(options.model, devices.CPU)
    area, known = estimation_area(stack, options), dict[Index, VolumeEstimate]()

    def arguments(index: Index) -> tuple[Any, ...]:
        sample, shape = Sample.of(volumes.array[index], area), volumes.array.shape[-3:]
        return sample, shape, optics[index] or Optics(), known.get(index), options

    # The estimate takes as long for a large volume as for a small one.
    voxels = math.prod(volumes.array.shape[-3:])
    middle, start = 1 if stack.lazy else 1 / (1 + voxels / 2e6), 0.0
    if earlier:
        known = {index: _estimate_of(earlier, index) for index in optics}
    elif options.shared_kernel and counts:
        start = middle / 2
        known = _shared_estimates(optics, options, arguments, monitor.span(0, start))
    found: dict[Index, VolumeFinding] = volumes.each(
        volume.deblur, arguments, monitor.span(start, middle)
    )
    rest, estimates = monitor.span(middle, 1), [finding.estimate for finding in found.values()]
    recipes = {index: finding.recipe for index, finding in found.items()}
    latent, residual = bricks.restored(volumes.array, recipes, 2, rest.span(0, 0.9))
    planes = {
        i: Finding(volume.plane_recipe(recipes[i[:-1]], stack.shape)) for i in stack.indices()
    }
    images = latent, residual, assembly.activation(stack, planes, rest.span(0.9, 1))

    def listed(values: list[Any]) -> Any:
        array = np.array(values).reshape(counts)
        return array if counts else array.item()

    return {
        **dict(
            zip(
                ("latent", "residual", "activation"),
                map(volumes.in_user_order, images),
                strict=True,
            )
        ),
        "kernel": _joined([e.psf for e in estimates], counts, options.shared_kernel),
        "probability_before": listed([expit(f.before) for f in found.values()]),
        "probability_after": listed([expit(f.after) for f in found.values()]),
        "verdict": listed([e.verdict.label for e in estimates]),
        "reason": listed([e.verdict.reason for e in estimates]),
        "blur_kind": listed([e.blur.kind for e in estimates]),
        "blur_size": listed([e.blur.size for e in estimates]),
        "optics": listed([e.optics for e in estimates]),
        "aberrations": listed([e.aberrations for e in estimates]),
        "psf_widths": np.reshape([e.widths for e in estimates], (*counts, 3)),
        "poses": None,
        "pose_weights": None,
    }


def deconvolve(image: Any, kernel: Any, options: Options, monitor: Monitor) -> Any:
    """Return the image restored with a known PSF."""
    volumes = Volumes.of(image, options)
    psfs = volume_psf.by_volume(kernel, volumes.counts)
    share = 1 if volumes.stack.lazy else 1 / (1 + math.prod(volumes.array.shape[-3:]) / 3e5)

    def arguments(index: Index) -> tuple[Any, ...]:
        return Sample.of(volumes.array[index]), psfs[index], options

    recipes = volumes.each(volume.adopt, arguments, monitor.span(0, share))
    return volumes.in_user_order(
        *bricks.restored(volumes.array, recipes, 1, monitor.span(share, 1))
    )


def psf_from_beads(image: Any, options: Options) -> dict[str, Any]:
    """Return the fields of a `MeasuredPsf`."""
    volumes = Volumes.of(image, options)
    if volumes.counts:
        raise ValueError(
            f"The beads have shape {np.shape(image)}. Pass one z-stack, of one channel, at a time."
        )
    return beads.measured(np.asarray(volumes.array))


def _shared_estimates(
    optics: dict[Index, Optics | None],
    options: Options,
    arguments: Callable[[Index], tuple[Any, ...]],
    monitor: Monitor,
) -> dict[Index, VolumeEstimate]:
    """Estimate once for each channel and set of optics, from its first volume with contrast."""
    groups = {i: (optics[i], i[-1] * (options.channel_axis is not None)) for i in optics}
    found: dict[object, VolumeEstimate] = {}
    count = len(set(groups.values()))
    for index, group in groups.items():
        if group not in found:
            part = monitor.span(len(found) / count, (len(found) + 1) / count)
            finding = volume.deblur(*arguments(index), part)  # type: ignore[call-arg]
            found |= {group: finding.estimate} if finding.recipe.channel else {}
    return {index: found[group] for index, group in groups.items() if group in found}


def _joined(psfs: list[Any], counts: Index, shared: bool) -> Any:
    """Return the PSFs in one frame; shared ones that are all the same come as one."""
    psfs = [np.ones((1, 1, 1), np.float32) if psf is None else psf for psf in psfs]
    if shared and all(np.array_equal(psf, psfs[0]) for psf in psfs):
        psfs, counts = psfs[:1], ()
    frame = np.max([(3, 3, 3), *(psf.shape for psf in psfs)], 0)
    framed = [np.pad(psf, np.repeat((frame - psf.shape)[:, None] // 2, 2, 1)) for psf in psfs]
    return np.reshape(framed, (*counts, *frame))


def _estimate_of(result: DeblurResult, index: Index) -> VolumeEstimate:
    names = "verdict", "reason", "blur_kind", "blur_size", "optics", "aberrations"
    label, reason, kind, size, optics, aberrations = (
        np.array(getattr(result, name), object)[index] for name in names
    )
    psf = None if kind == "none" else result.kernel[index * (result.kernel.ndim > 3)]
    widths = tuple(result.psf_widths[index])
    return VolumeEstimate(
        Verdict(label, reason), psf, Description(kind, size), optics, aberrations, widths
    )
