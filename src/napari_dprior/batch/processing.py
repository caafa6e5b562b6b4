"""From one file's image to the images of its results."""

import contextlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np

from napari_dprior import drafts
from napari_dprior.array_types import is_dask
from napari_dprior.io import kernel_file, record
from napari_dprior.io.arrays import store
from napari_dprior.io.image import Image, convert_unit
from napari_dprior.io.kernel_file import Kernel
from napari_dprior.io.protocol import Protocol
from napari_dprior.io.stack import MIN_DEPTH, Stack, goes_in_3d
from napari_dprior.notices import in_words, warn
from napari_dprior.pipeline.job import Job
from napari_dprior.pipeline.run import run
from napari_dprior.pipeline.sharing import SharedBlurs
from napari_dprior.progress import Monitor
from napari_dprior.reports import gain

_SAME_STEP = 0.05
_STEPS = {"Z": "z_step", "Y": "pixel_size", "X": "pixel_size"}


def job_for(image: Image, protocol: Protocol) -> Job:
    """Decide what the protocol leaves to each file: 3D, the axes and the optics."""
    given, kernel = protocol.options, protocol.kernel
    in_3d = given.in_3d
    if in_3d == "auto":
        is_deep = image.length("Z") >= MIN_DEPTH and not image.samples.rgb
        in_3d = protocol.allows_3d and (is_deep if kernel else goes_in_3d(image, given.optics))
    image = _with_stated_steps(with_depth(image) if in_3d else image, given.optics)
    axes = axes_in_3d(image) if in_3d else (_shared_axis(image, given.channel_axis, kernel), None)
    options = given.updated(in_3d=in_3d, channel_axis=axes[0], z_axis=axes[1], optics=None)
    job = Job.of(image, options, kernel)
    if job.kernel is None and (given.optics or in_3d):
        return replace(job, options=options.updated(optics=job.stack.optics(given.optics)))
    return job


def with_depth(image: Image) -> Image:
    """Return an image whose axis of depth is named z."""
    if (depth := image.depth_axis) is None:
        raise ValueError(
            f"It has no depth: its axes are {', '.join(axis.label for axis in image.axes)}, with "
            f"shape {image.array.shape}, and none is known to be z. Leave --3d out, or label its z "
            "axis."
        )
    others = image.letters.replace("Z", "Q")
    return image.relettered(others[:depth] + "Z" + others[depth + 1 :])


def axes_in_3d(image: Image) -> tuple[int | None, int]:
    """Return the `channel_axis` and the `z_axis` of an image `with_depth`."""
    letters = image.letters
    return next((letters.index(x) for x in "CS" if x in letters), None), letters.index("Z")


def group_keys(job: Job, stated: Any) -> list[str | None]:
    """For each channel, return a text that is the same in all the files that were taken alike."""
    stack, image, each = job.stack, job.stack.image, job.stack.each_channel
    is_photograph = image.samples.rgb and not (image.pixel_size or stack.counts)
    options = job.options.keywords | {"optics": None, "device": "", "colours": image.length("S")}
    options |= {"channel_axis": stack.shared_axis is None, "z_axis": stack.ndim == 3}
    keys: list[str | None] = []
    seen = []
    for number, own in enumerate(np.broadcast_to(np.ravel(stack.optics(stated)), len(each))):
        # Programs round a calibration differently, and a plane has no use for the z step.
        optics = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in own.items()}
        optics |= {"z_step": None} if stack.ndim == 2 else {}
        seen.append((name := each[number].name.casefold(), own))
        key = json.dumps([name, seen.count(seen[-1]), optics, options], sort_keys=True)
        keys.append(None if is_photograph or job.already_sharp or job.left_alone[number] else key)
    return keys


def restore(
    job: Job,
    protocol: Protocol,
    shared: SharedBlurs | None,
    origin: dict[str, Any],
    monitor: Monitor,
) -> dict[str, Image]:
    """Return the results by name, with `origin` in their record."""
    stack, image, stated = job.stack, job.stack.image, protocol.options.optics
    blurs = None if shared is None else [shared.get(key or "") for key in group_keys(job, stated)]
    outcome = run(job, monitor, shared=blurs)
    for told in (*outcome.remarks, *outcome.warnings):
        warn(in_words([told]))
    result, optics = outcome.result, stack.optics(stated)
    gains = gain.measure_gains(stack, result.latent, optics, monitor.check, outcome.plans)
    note = (
        record.of_result(result)
        | origin
        | {
            gain.GAIN_KEY: gains,
            "axes": image.letters,
            "plane_axes": stack.letters,
            "planes": list(stack.counts),
            "pixel_size": image.pixel_size and math.prod(image.pixel_size) ** 0.5,
            "z_step": image.axis("Z").microns,
        }
    )
    note |= {record.DECONVOLVED_KEY: True} if job.already_sharp else {}
    note |= {"file_optics": optics} if not job.options.optics and any(np.ravel(optics)) else {}
    note |= {kernel_file.ORIGINS_KEY: list(job.origins)} if job.origins else {}
    images = {"deblurred": replace(image, array=result.latent)}
    if result.activation is not None:
        images["activation"] = image.map_of(result.activation, stack.shared_axis)
    if result.residual is not None:
        images["residual"] = image.map_of(result.residual)
    images = {name: replace(one, record=note) for name, one in images.items()}
    if result.kernel is not None:
        own = "ZYX"[-stack.ndim :] if result.poses is None else "GGYX"
        planes = [image.axes[n] for n in stack.count_axes]
        kernels = kernel_file.kernels_like(image, planes, result.kernel, own)
        images["kernel"] = kernel_file.label_kernel(*kernels, note, result.psf_by_depth)
    return images


def _with_stated_steps(picture: Image, given: Any) -> Image:
    """Put a stated pixel size and z step in place of the file's, for the PSF and the results."""
    stated = np.ravel(given)[0] or {}
    axes = list(picture.axes)
    for number, axis in enumerate(axes):
        name = _STEPS.get(axis.letter)
        step, own = stated.get(name), axis.microns
        if not step or (own and math.isclose(step, own, rel_tol=1e-4)):
            continue
        if own and abs(step / own - 1) > _SAME_STEP and axis.letter != "Y":
            warn(
                f"The file's own {name} is {own:.4g} µm, and the stated {step:.4g} µm was used. "
                "Leave the setting out if the file is right."
            )
        origin = convert_unit(axis.origin, axis.unit, "µm") or 0.0
        axes[number] = replace(axis, step=step, unit="µm", origin=origin)
    return replace(picture, axes=tuple(axes))


def _shared_axis(image: Image, axis: int | None, kernel: Kernel | None) -> int | None:
    """Return the axis of channels that share a kernel, unless each is given its own."""
    letters = image.letters
    if axis is not None and (not -len(letters) <= axis < len(letters) or letters[axis] in "YX"):
        raise ValueError(f"Its axes are {letters}. Give another --channel-axis.")
    axis = (letters.index("S") if "S" in letters else None) if axis is None else axis % len(letters)
    if axis is None or kernel is None or "C" in (together := Stack.of(image, axis)).letters:
        return axis
    stack = together if kernel.ours else Stack.of(image, None)
    counts = np.subtract(stack.counts, [x == "S" and image.samples.alpha for x in stack.letters])
    axes = kernel_file.infer_axes(kernel, stack.letters, counts.tolist())
    return None if replace(kernel, axes=axes).channel_count > 1 else axis


@contextlib.contextmanager
def convert_dtype(
    picture: Image, dtype: np.dtype[Any], beside: Path, report: Callable[[float], None]
) -> Iterator[tuple[Image, dict[str, float]]]:
    """Yield a picture in a dtype, and the shares of its light and its pixels that were clipped.

    A lazy picture is computed into a temporary store `beside` a path, since it is read twice.
    """
    array, dtype = picture.array, dtype.newbyteorder("=")
    if dtype.kind == "f":
        yield replace(picture, array=array.astype(dtype)), {"light": 0.0, "pixels": 0.0}
        return
    limits = np.iinfo(np.uint8 if dtype.kind == "b" else dtype)
    top = 1 if dtype.kind == "b" else np.nextafter(float(limits.max) + 0.5, 0)
    with drafts.scratch(beside) as path:
        if is_dask(array):
            import zarr

            kept = zarr.create_array(
                path, shape=array.shape, dtype=array.dtype, chunks=array.chunksize
            )
            store(array, kept, report)
            import dask.array as da

            array = da.from_array(kept, array.chunksize, name=False)
        rounded = array.astype(np.float64).round()
        clipped = rounded.clip(limits.min, top).round()
        change = abs(rounded - clipped)
        lost, light, pixels = dask.compute(change.sum(), abs(rounded).sum(), (change > 0).mean())
        shares = {"light": float(lost / light) if light else 0.0, "pixels": float(pixels)}
        yield replace(picture, array=clipped.astype(dtype)), shares
