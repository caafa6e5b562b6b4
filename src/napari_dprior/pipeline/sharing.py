"""One blur for images that were taken alike, kept for those that are added later."""

import contextlib
import functools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage

from napari_dprior import drafts
from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.sampling import Sample, read_sample
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.networks import weight_files
from napari_dprior.notices import Verdict
from napari_dprior.optics import Optics
from napari_dprior.pipeline.analysis import Analysis
from napari_dprior.pipeline.planning import Planner
from napari_dprior.progress import CancelledError, Monitor
from napari_dprior.result import PsfByDepth

# A blur is estimated from so many images at least and at most. Small ones fill these pixels.
_POOLED_IMAGES, _POOLED_PIXELS = (4, 16), 2**18
_MAX_AVERAGED = 16
_MAX_SHARED_BLURS = 3

Reader = Callable[[], Any]
"""Returns one ``(channels, *shape)`` image, which may be lazy."""


class _Evidence(NamedTuple):
    sample: Sample
    shape: Index
    """Of the whole image."""
    clarity: float
    """Of one frame, before any averaging."""


def pooled_count(shape: Index) -> int:
    """Return how many images, each perhaps a mean of frames, a shared blur is estimated from."""
    return int(np.clip(_POOLED_PIXELS // math.prod(shape), *_POOLED_IMAGES))


def shared_estimates(
    images: Sequence[Reader], analysis: Analysis, optics: Optics | None, monitor: Monitor
) -> list[Estimate]:
    """Return the blurs that several of the images share, the commonest first.

    All of them share one, if that was asked for or if only one shows anything.
    """
    runs = np.array_split(np.arange(len(images)), min(pooled_count(analysis.shape), len(images)))
    # The first of each run has bleached least.
    found = (_evidence([images[n] for n in run], analysis, optics, monitor) for run in runs)
    evidence = sorted(filter(None, found), key=lambda one: -one.sample.calibration.clarity)

    @functools.cache
    def estimate_from(numbers: tuple[int, ...]) -> Estimate:
        samples = [evidence[n].sample for n in numbers]
        part = monitor if not estimate_from.cache_info().currsize else Monitor(monitor.check)
        return replace(analysis, shape=evidence[numbers[0]].shape).estimate(samples, optics, part)

    def pooled(numbers: Sequence[int]) -> Estimate:
        # The search in 3D runs on one crop, so the clearest volume stands for the others.
        return estimate_from(tuple(numbers if len(analysis.shape) == 2 else numbers[:1]))

    def fitting(numbers: list[int], estimate: Estimate) -> list[int]:
        return [n for n in numbers if analysis.fits(evidence[n].sample, estimate, optics, monitor)]

    rest = list(range(len(evidence)))
    if len(rest) < 2 or analysis.options.shared_kernel is True:
        clusters = [rest] if rest else []
    else:
        clusters, members = [], fitting(rest, pooled(rest))
        for _ in range(_MAX_SHARED_BLURS):
            if len(members) < 2 <= len(rest):  # A compromise between blurs fits none of them.
                members = fitting(rest, pooled(rest[:1])) or rest[:1]
            clusters += [members] if len(members) > 1 else []
            rest, members = [n for n in rest if n not in members], []
    return [
        _with_strength(pooled(members), [evidence[n] for n in members], analysis, monitor)
        for members in sorted(clusters, key=len, reverse=True)
    ]


def _with_strength(
    estimate: Estimate, members: Sequence[_Evidence], analysis: Analysis, monitor: Monitor
) -> Estimate:
    """Let the image of middling clarity say how far all of them are restored."""
    sample, _, clarity = sorted(members, key=lambda one: one.clarity)[len(members) // 2]
    estimate = replace(estimate, pooled=len(members))
    if analysis.options.shared_kernel is True:
        return estimate
    estimate = replace(estimate, clarity=clarity)
    if estimate.kernel is None or analysis.options.restoration != "classic":
        return estimate
    shape = sample.values.shape[1:]
    planner = Planner(analysis.options, shape, sample, estimate, Monitor(monitor.check))
    return replace(estimate, iterations=planner.plan().iterations)


def _evidence(
    run: list[Reader], analysis: Analysis, optics: Optics | None, monitor: Monitor
) -> _Evidence | None:
    """Return the first image of a run that can be read, and shows something to restore."""
    for number in range(len(run)):
        monitor.check()
        with unless_it_fails():
            if found := _averaged(run[number : number + _MAX_AVERAGED], analysis, optics, monitor):
                return found
    return None


def _averaged(
    frames: list[Reader], analysis: Analysis, optics: Optics | None, monitor: Monitor
) -> _Evidence | None:
    """Return the first frame, averaged with the still ones that follow it."""
    image, options = frames[0](), analysis.options
    shape = tuple(image.shape[1:])
    sample = analysis.calibrate(read_sample(analysis.samples_of(image, to_estimate=True)[-1]))
    if (calibration := sample.calibration).blank or analysis.exemption(sample, optics):
        return None
    found = _Evidence(sample, shape, calibration.clarity)
    # A mean would hide that the frames were JPEGs, and how many iterations one frame bears.
    if calibration.compression or len(shape) == 3 or options.restoration == "classic":
        return found

    def later() -> Iterator[Pixels]:
        for reader in frames[1:]:
            monitor.check()
            if (frame := reader()).shape != image.shape:
                return
            yield read_sample(replace(sample, values=frame[:, *sample.window])).values

    if (mean := mean_while_still(sample.values, later())) is sample.values:
        return found
    return found._replace(sample=analysis.calibrate(replace(sample, values=mean)))


@contextlib.contextmanager
def unless_it_fails() -> Iterator[None]:
    """Pass over an image that fails. It says why when its own turn comes."""
    try:
        yield
    except CancelledError:
        raise
    except Exception:  # Lazy files can fail in any decoder, at any time.
        return


# In pixels. An average over this much movement widens even a lens in focus by under 5%.
_MAX_MOVEMENT = 0.4
_SMOOTHING = 1.5
# A difference must stand out by so many standard deviations of what noise alone leaves.
_DEVIATIONS = 3


def mean_while_still(first: Pixels, later: Iterable[Pixels]) -> Pixels:
    """Return the mean of `first` and the `later` frames, up to the first one that has moved."""
    total, count = first.astype(np.float64), 1
    for frame in later:
        if not movement(first, frame) < _MAX_MOVEMENT:
            break
        total += frame
        count += 1
    return first if count == 1 else total / count


def movement(first: Pixels, second: Pixels) -> float:
    """Return the shift, in pixels, that would change a frame as much as these two differ.

    A change of brightness does not count, nor a difference that the noise may have caused. It is
    NaN if they show nothing in common.
    """
    with np.errstate(all="ignore"):
        a, b = (_centred(frame) for frame in (first, second))
        smooth_a, smooth_b = _smoothed(a), _smoothed(b)
        gain = smooth_a.std() / smooth_b.std()
        # The finest detail of the difference is noise, and a known share of it survives smoothing.
        noise = np.mean(np.diff(np.diff(a - gain * b), axis=-2) ** 2) / 4
        cell = 4 * np.pi * _SMOOTHING**2
        by_chance = noise / cell * (1 + _DEVIATIONS * (cell / a.size) ** 0.5)
        change = np.mean((smooth_a - gain * smooth_b) ** 2) - by_chance
        # The noise of two frames is independent, so it cancels in the product of their slopes.
        slopes = [np.mean(np.diff(smooth_a, axis=n) * np.diff(smooth_b, axis=n)) for n in (-2, -1)]
        return float(np.sqrt(max(change, 1e-30) / (gain * np.mean(slopes))))


def _centred(frame: Pixels) -> Pixels:
    values = np.asarray(frame, np.float64)
    known = np.isfinite(values)
    return np.where(known, values - values.sum(where=known) / known.sum(), 0)


def _smoothed(frame: Pixels) -> Pixels:
    return np.asarray(ndimage.gaussian_filter(frame, _SMOOTHING, axes=(-2, -1)))


SHARED_FILE = "dprior_kernels.safetensors"
_FORMAT = "napari-dprior shared kernels"

SharedBlurs = Mapping[str, Sequence[Estimate]]
"""By a text that is the same for images that were taken alike."""


def load_shared(folder: Path) -> dict[str, list[Estimate]]:
    """Return the blurs that earlier runs have shared among the results in a folder."""
    if not (path := folder / SHARED_FILE).exists():
        return {}
    try:
        tensors, notes = weight_files.read_tensors(path, _FORMAT)
        groups = json.loads(notes["groups"])
        return {key: [_decoded(fields, tensors) for fields in each] for key, each in groups.items()}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"The kernels of earlier runs cannot be read from {path}. Upgrade napari-dprior, or "
            "delete the file to estimate new ones."
        ) from error


def save_shared(folder: Path, blurs: SharedBlurs) -> None:
    """Add blurs to those of a folder, for the files that are added to it later."""
    tensors: dict[str, torch.Tensor] = {}
    with drafts.locked(path := folder / SHARED_FILE):
        every = load_shared(folder) | dict(blurs)
        groups = {key: [_encoded(one, tensors) for one in each] for key, each in every.items()}
        header = {"format": _FORMAT, "format_version": "1", "groups": json.dumps(groups)}
        weight_files.write_tensors(tensors, header, path)


def _encoded(estimate: Estimate, tensors: dict[str, torch.Tensor]) -> dict[str, Any]:
    by_depth = estimate.by_depth
    arrays = {"kernel": estimate.kernel, "reference": estimate.reference}
    arrays["psfs"] = torch.tensor(by_depth.psfs) if by_depth else None
    fields = asdict(replace(estimate, kernel=None, reference=None, by_depth=None))
    for name, values in arrays.items():
        if values is not None:
            fields[name] = str(len(tensors))
            tensors[fields[name]] = values.clone()
    return fields | {"by_depth": by_depth and list(by_depth.planes)}


def _decoded(fields: dict[str, Any], tensors: Mapping[str, torch.Tensor]) -> Estimate:
    psfs, planes = tensors.get(fields.pop("psfs", "")), fields["by_depth"]
    parts: dict[str, Any] = {
        "verdict": Verdict(fields["verdict"]["label"], tuple(fields["verdict"]["notices"])),
        "blur": Description(**fields["blur"]),
        "optics": fields["optics"] and Optics(**fields["optics"]),
        "by_depth": None if psfs is None else PsfByDepth(psfs=psfs.numpy(), planes=planes),
        **{name: tensors.get(fields[name]) for name in ("kernel", "reference")},
    }
    return Estimate(**fields | parts)
