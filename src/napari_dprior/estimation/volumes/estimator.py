"""The `Estimator` for volumes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation import description
from napari_dprior.estimation.estimate import Conditions, Estimate, complete_optics, stated_cutoffs
from napari_dprior.estimation.volumes.proposal import (
    Candidate,
    Model,
    Proposal,
    fit_microscope,
    propose,
)
from napari_dprior.estimation.volumes.refinement import converged_misfit, refine_aberrations
from napari_dprior.estimation.volumes.spectra import Spectra, spectra_of
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import NOISE, SHARP, UNRELIABLE, Notice, Verdict, notice
from napari_dprior.optics import Optics
from napari_dprior.progress import Monitor
from napari_dprior.psf import bead_field, geometry, parameters, theory, zernike
from napari_dprior.psf.geometry import widths
from napari_dprior.psf.microscope import Microscope
from napari_dprior.restoration.unrolled import bin_observation
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import ChannelCalibration
from napari_dprior.sensor.observation import Observation

# Each further PSF costs time, so there is one for about this many planes, and an odd number.
_PLANES_APART, _MAX_DEPTHS = 20, 7
# A stack with fewer planes gets as deep a PSF as a stack with this many.
_MIN_PLANES_FOR_HAZE = 48
# In cycles a pixel: a cut-off at a quarter of what the pixels could hold.
_OVERSAMPLED, _MIN_BINNED_SIDE = 0.125, 128
# The ratio of two volumes' cut-offs beyond which their PSFs differ, and the highest that shows.
_CLEARLY_OTHER, _FINEST_SEEN = 1.5, 0.6
# In the logarithm of the misfit: how much better than the model the mean of the spots must fit.
_SPOTS_MARGIN = 0.03
# An index, and how near to 1 the ratio of two is if they count as the same.
_WATER, _MATCHED = 1.333, 0.02


def estimate_psf(
    samples: Sequence[Sample],
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    """Find the 3D PSF of one sample, which has one channel."""
    (sample,) = samples
    seen = _seen(sample, conditions, networks, monitor)
    return replace(_searched(sample, seen, conditions, networks, monitor), reference=seen.cutoffs)


def psf_fits(
    sample: Sample,
    shared: Estimate,
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> bool:
    """Tell whether a volume may have a PSF that was found in another, by their spectra."""
    if (own := _seen(sample, conditions, networks, monitor).cutoffs) is None:
        return True
    if shared.reference is None:
        return False
    return bool((own / shared.reference).log().abs().mean() < math.log(_CLEARLY_OTHER))


class _Seen(NamedTuple):
    """A sample at the sampling at which it is searched."""

    voxels: Pixels
    crop: Observation
    optics: Optics
    spectra: Spectra
    unaided: Proposal
    """The network was told nothing of the cut-offs."""
    is_binned: bool

    @property
    def cutoffs(self) -> torch.Tensor | None:
        """Across and along z, in the sample's own voxels."""
        if is_noise(self.spectra):
            return None
        sizes = [self.unaided.size(one)[0] for one in (parameters.CUTOFF, parameters.AXIAL)]
        return torch.tensor(sizes).clamp(max=_FINEST_SEEN) / torch.tensor([1 + self.is_binned, 1])


def _seen(sample: Sample, conditions: Conditions, networks: Networks, monitor: Monitor) -> _Seen:
    (channel,), (voxels,) = sample.calibration.channels, sample.values
    assert channel is not None
    optics, first_plane = (
        conditions.optics or Optics(),
        sample.crop_origin[0] - sample.crop[0].start,
    )
    observed = channel.observe(channel.to_unit(voxels, networks.device), first_plane)
    if is_binned := _is_oversampled(channel, optics, voxels.shape):
        # Half as many rows and columns hold all of it, so the crop can take in the whole sample.
        observed, voxels = bin_observation(observed), voxels[:, ::2, ::2]
        crop = observed = replace(observed, noise=observed.noise.with_variance_times(1 / 4))
        optics = replace(optics, pixel_size=optics.pixel_size and 2 * optics.pixel_size)
    else:
        crop = observed.cropped(lambda values: values[sample.crop])
    monitor.check()
    spectra, unsized = spectra_of(observed), replace(optics, pixel_size=None, z_step=None)
    unaided = propose(spectra, unsized, networks.volume_estimator)
    return _Seen(voxels, crop, optics, spectra, unaided, is_binned)


def _searched(
    sample: Sample,
    seen: _Seen,
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    options, (voxels, crop, optics, spectra, unaided, is_binned) = conditions.options, seen
    middle = sample.crop_origin[0] + (sample.crop[0].stop - sample.crop[0].start - 1) / 2
    # Spots that repeat one lopsided shape show a blur, whatever the network says.
    spot = bead_field.repeated_shape(voxels)
    objection = rejection_reason(spectra, unaided, optics) if spot is None else None
    if objection and not options.force:
        return Estimate(objection)
    proposal = propose(spectra, optics, networks.volume_estimator)
    model = fit_microscope(proposal, optics, conditions.shape, monitor.check)
    model = refine_aberrations(
        [model, *_in_water(model, optics)], crop, networks.volume_restorer, monitor.span(0.3, 1)
    )
    best = Candidate(model)
    if spot is not None:
        spots = Candidate(torch.from_numpy(spot))
        frame = best.frame(tuple(crop.values.shape))
        misfit, least = (
            converged_misfit(one.psfs(frame, [0])[0], crop, monitor) for one in (spots, best)
        )
        best = spots if misfit < least - _SPOTS_MARGIN else best
    estimate = _estimate(best.finer(2) if is_binned else best, conditions, middle)
    assert estimate.kernel is not None
    monitor.report(1, estimate.kernel)
    if objection := objection or too_slight(estimate.kernel):
        forced = replace(estimate, verdict=objection.forced(estimate.blur.phrase))
        return forced if options.force else Estimate(objection)
    return estimate


def _in_water(model: Model, optics: Optics) -> Iterator[Model]:
    """Yield the same aberration in the commonest medium, if the medium is still to be found.

    The network hedges between media, and small steps hardly tell the index from the depth.
    """
    if parameters.INDEX_RATIO in model.free and optics.na:
        lens, ratio = model.microscope, _WATER / theory.immersion_index(optics)
        if (1 - ratio) * (1 - lens.index_ratio) > 0 and abs(1 - ratio) > _MATCHED:
            depth = lens.depth * (1 - lens.index_ratio) / (1 - ratio)
            lens = replace(lens, index_ratio=ratio, depth=depth)
            yield replace(model, microscope=lens, usual=lens)


def _is_oversampled(channel: ChannelCalibration, optics: Optics, shape: Index) -> bool:
    spectrum, cutoff = channel.sensor.spectrum, stated_cutoffs(optics)[0] or 1
    is_enlarged = spectrum is not None and spectrum.is_enlarged
    return min(shape[1:]) >= _MIN_BINNED_SIDE and (is_enlarged or cutoff < _OVERSAMPLED)


def depth_planes(depth: int) -> tuple[float, ...]:
    """Return the planes of a stack at which a PSF that varies with depth is given."""
    count = min(_MAX_DEPTHS, 1 + 2 * math.ceil(depth / _PLANES_APART / 2))
    return tuple(np.linspace(0, depth - 1, count).tolist())


def _estimate(best: Candidate, conditions: Conditions, crop_middle: float) -> Estimate:
    shape, size = conditions.shape, conditions.options.kernel_size
    planes = depth_planes(shape[0]) if best.varies_with_depth else ((shape[0] - 1) / 2,)
    # Haze that the PSF does not carry to a stack's ends would be restored there as false planes.
    frame = best.frame((max(shape[0], _MIN_PLANES_FOR_HAZE), *shape[1:]))
    frame = frame if size == "auto" else (frame[0], size, size)
    psfs = _framed(best.psfs(frame, [plane - crop_middle for plane in planes]), frame)
    psf = psfs[len(psfs) // 2]
    if not isinstance(best.blur, Model):
        blur = description.describe_spots(widths(psf))
        return Estimate(blur.removed("stack"), psf, blur)
    lens = best.blur.microscope.deeper((shape[0] - 1) / 2 - crop_middle)
    optics, blur = conditions.optics or Optics(), description.describe_microscope(lens, widths(psf))
    return Estimate(
        blur.removed("stack").with_notices(remarks_on(best.blur, optics)),
        psf,
        blur,
        by_depth=PsfByDepth(psfs=psfs.numpy(), planes=planes) if len(planes) > 1 else None,
        optics=_completed(optics, lens),
        aberrations=dict(zip(zernike.NAMES, lens.aberrations, strict=True)),
    )


def _framed(psfs: torch.Tensor, frame: Index) -> torch.Tensor:
    middle, reach = np.array(psfs.shape[1:]) // 2, np.array(frame) // 2
    framed = np.stack([geometry.crop_around(psf, middle, reach) for psf in psfs.numpy()])
    return torch.from_numpy(framed / framed.sum((1, 2, 3), keepdims=True))


def _completed(optics: Optics, lens: Microscope) -> Optics:
    optics = replace(optics, modality=lens.modality)
    if optics.na:
        optics = replace(optics, refractive_index=theory.immersion_index(optics))
    # The ratio of the indices is known only if the objective's angle is.
    if lens.varies_with_depth and optics.na and not optics.sample_index:
        index = lens.index_ratio * theory.immersion_index(optics)
        optics = replace(optics, sample_index=min(max(index, 1.0), 1.9))
    return complete_optics(optics, lens.cutoff, lens.axial)


_MIN_SIGNAL = 3.0
# The network's log-odds of a blur: those that suffice, and those under which there is none.
_BLURRED, _UNBLURRED = 1.5, -2.0
# The stack's own cut-off contradicts a stated one by these factors, across and along z, and by so
# many deviations. On held-out simulations, true optics are then refused in one stack of twenty.
_FINER, _OTHER_ALONG_Z, _DEVIATIONS = 1.25, 2.0, 4.0
# A PSF that leaves this share of the light in its own voxel hardly blurs.
_SHARP_PEAK = 0.45
_AS_SHARP = Verdict.of(SHARP, "sharp", noun="stack", elements="voxels")


def is_noise(seen: Spectra) -> bool:
    """Tell whether a stack has too little signal to show any PSF."""
    return seen.signal_to_noise < _MIN_SIGNAL


def rejection_reason(seen: Spectra, unaided: Proposal, optics: Optics) -> Verdict | None:
    """Return a reason not to remove any PSF. `unaided` was told nothing of the cut-offs."""
    if is_noise(seen):
        return NOISE
    if (contradicted := _contradicted(unaided, optics)) is not None:
        return Verdict.of(UNRELIABLE, "contradicted", detail=contradicted)
    if stated_cutoffs(optics)[0] or unaided.blur_logit > _BLURRED:
        return None
    return _AS_SHARP if unaided.blur_logit < _UNBLURRED else Verdict.of(UNRELIABLE, "unclear_psf")


def too_slight(psf: Tensor) -> Verdict | None:
    """Return a reason not to remove the best PSF."""
    return _AS_SHARP if psf.max() > _SHARP_PEAK else None


def remarks_on(model: Model, optics: Optics) -> Iterator[Notice]:
    """Yield remarks on the depth, the sampling, and each fit that ended at its limit."""
    lens = model.microscope
    if lens.varies_with_depth:
        yield notice("varies_with_depth", way="away from" if lens.direction > 0 else "towards")
    yield from theory.assumptions(optics)
    yield from theory.check_sampling(lens.cutoff, lens.axial, optics, "stack")
    hints = {
        parameters.SOFTNESS[1]: "too_wide",
        parameters.SOFTNESS[0]: "too_long",
        parameters.INDEX_RATIO: "too_variable",
        parameters.PINHOLE: "odd_pinhole",
    }
    for one in model.free:
        if one.at_limit(lens):
            yield notice("at_bound", hint=notice(hints.get(one, "at_limit"), field=one.field))


def _contradicted(unaided: Proposal, optics: Optics) -> Notice | None:
    """Name the settings that pass less than the stack holds. Coarse voxels cannot show that."""

    def excess(parameter: parameters.Parameter, stated: float | None) -> float:
        """Return the logarithm of how much finer the stack is, or 0 if it may not be."""
        value, deviation = unaided.size(parameter)
        found = math.log(value / stated) if stated else 0
        return found if abs(found) > max(math.log(_FINER), _DEVIATIONS * deviation) else 0

    cutoff, axial = stated_cutoffs(optics)
    across, along = excess(parameters.CUTOFF, cutoff), excess(parameters.AXIAL, axial)
    is_sharp = unaided.blur_logit < _UNBLURRED
    # A wrong z step bends the reading across too, so the larger disagreement is named.
    if not is_sharp and abs(along) > max(abs(across), math.log(_OTHER_ALONG_Z)):
        return notice("detail_along_z", way="finer" if along > 0 else "coarser")
    if cutoff and cutoff < theory.NYQUIST and (is_sharp or across > 0):
        return notice("detail_across")
    if axial and axial < theory.NYQUIST and is_sharp:
        return notice("detail_along_z", way="finer")
    return None
