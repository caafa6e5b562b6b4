"""The `Estimator` for volumes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from napari_dprior.array_types import Index, Pixels
from napari_dprior.estimation import description, optics_prior, verdict
from napari_dprior.estimation.estimate import CalibratedSample, Conditions, Estimate
from napari_dprior.estimation.volumes import findings
from napari_dprior.estimation.volumes.candidate import Candidate, Model
from napari_dprior.estimation.volumes.proposers import Clues, proposed
from napari_dprior.estimation.volumes.search import Search
from napari_dprior.estimation.volumes.spectral_fit import SpectralFit, fit_spectrum, stated_cutoffs
from napari_dprior.monitor import Monitor
from napari_dprior.networks.bundle import Networks
from napari_dprior.optics import Optics
from napari_dprior.psf import boxes, theory, zernike
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.widths import widths
from napari_dprior.restoration.binning import binned_observation
from napari_dprior.result import PsfByDepth
from napari_dprior.sensor.calibration import ChannelCalibration
from napari_dprior.sensor.observation import Observation

# Each further PSF costs time, so there is one for about this many planes, and an odd number.
_PLANES_APART, _MOST_DEPTHS = 20, 7
# In cycles a pixel: a cut-off at a quarter of what the pixels could hold.
_OVERSAMPLED, _LEAST_BINNED_SIDE = 0.125, 128
# The ratio of two volumes' cut-offs beyond which their PSFs differ, and the highest that shows.
_CLEARLY_OTHER, _FINEST_SEEN = 1.5, 0.6


def estimate_psf(
    samples: Sequence[CalibratedSample],
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    """Find the 3D PSF of one sample, which has one channel."""
    (sample,) = samples
    seen = _seen(sample, conditions, networks, monitor)
    return replace(_searched(sample, seen, conditions, networks, monitor), reference=seen.cutoffs)


def psf_fits(
    sample: CalibratedSample,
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
    spectrum: SpectralFit
    is_binned: bool

    @property
    def cutoffs(self) -> torch.Tensor | None:
        """Across and along z in the sample's own voxels, as a mean over the kinds of microscope."""
        if findings.is_noise(self.spectrum):
            return None
        sizes = torch.tensor([(k.unstated.cutoff, k.unstated.axial) for k in self.spectrum.kinds])
        means = sizes.clamp(max=_FINEST_SEEN).log().mean(0).exp()
        return means / torch.tensor([1 + self.is_binned, 1])


def _seen(
    sample: CalibratedSample, conditions: Conditions, networks: Networks, monitor: Monitor
) -> _Seen:
    (channel,), (voxels,) = sample.calibration.channels, sample.values
    assert channel is not None
    optics, first_plane = (
        conditions.optics or Optics(),
        sample.crop_origin[0] - sample.crop[0].start,
    )
    observed = channel.observe(channel.to_unit(voxels, networks.device), first_plane)
    if is_binned := _is_oversampled(channel, optics, voxels.shape):
        # Half as many rows and columns hold all of it, so the crop can take in the whole sample.
        observed, voxels = binned_observation(observed), voxels[:, ::2, ::2]
        crop = observed = replace(observed, noise=observed.noise.with_variance_times(1 / 4))
        optics = replace(optics, pixel_size=optics.pixel_size and 2 * optics.pixel_size)
    else:
        crop = observed.cropped(lambda values: values[sample.crop])
    return _Seen(voxels, crop, optics, fit_spectrum(observed, optics, monitor.check), is_binned)


def _searched(
    sample: CalibratedSample,
    seen: _Seen,
    conditions: Conditions,
    networks: Networks,
    monitor: Monitor,
) -> Estimate:
    options, (voxels, crop, optics, spectrum, is_binned) = conditions.options, seen
    middle = sample.crop_origin[0] + (sample.crop[0].stop - sample.crop[0].start - 1) / 2
    candidates = proposed(Clues(voxels, optics, spectrum, (middle, conditions.shape[0] - middle)))
    # Spots that repeat one lopsided shape show a blur, whatever the spectrum says.
    modelled = all(isinstance(candidate.blur, Model) for candidate in candidates)
    objection = findings.objection(spectrum, optics) if modelled else None
    if objection and not options.force:
        return Estimate(objection)
    search = Search(crop, networks, options.prior_weight)
    leaders = search.screened(candidates, monitor.span(0.1, 0.4))
    if modelled and not objection:
        objection = findings.no_clear_blur(leaders, spectrum, optics)
    if objection and not options.force:
        return Estimate(objection)
    best = search.best(leaders, monitor.span(0.4, 1)).candidate
    estimate = _estimate(best.finer(2) if is_binned else best, conditions, middle)
    assert estimate.kernel is not None
    monitor.report(1, estimate.kernel)
    if objection := objection or findings.too_slight(estimate.kernel):
        forced = replace(estimate, verdict=objection.forced(estimate.blur))
        return forced if options.force else Estimate(objection)
    return estimate


def _is_oversampled(channel: ChannelCalibration, optics: Optics, shape: Index) -> bool:
    spectrum, cutoff = channel.sensor.spectrum, stated_cutoffs(optics)[0] or 1
    is_enlarged = spectrum is not None and spectrum.is_enlarged
    return min(shape[1:]) >= _LEAST_BINNED_SIDE and (is_enlarged or cutoff < _OVERSAMPLED)


def depth_planes(depth: int) -> tuple[float, ...]:
    """Return the planes of a stack at which a PSF that varies with depth is given."""
    count = min(_MOST_DEPTHS, 1 + 2 * math.ceil(depth / _PLANES_APART / 2))
    return tuple(np.linspace(0, depth - 1, count).tolist())


def _estimate(best: Candidate, conditions: Conditions, crop_middle: float) -> Estimate:
    shape, size = conditions.shape, conditions.options.kernel_size
    planes = depth_planes(shape[0]) if best.varies_with_depth else ((shape[0] - 1) / 2,)
    frame = best.frame(shape)
    frame = frame if size == "auto" else (frame[0], size, size)
    psfs = _framed(best.psfs(frame, [plane - crop_middle for plane in planes]), frame)
    psf = psfs[len(psfs) // 2]
    if not isinstance(best.blur, Model):
        blur = description.of_spots(widths(psf))
        return Estimate(verdict.deblurred(blur, "stack"), psf, blur)
    lens = best.blur.microscope.deeper((shape[0] - 1) / 2 - crop_middle)
    optics, blur = conditions.optics or Optics(), description.of_microscope(lens, widths(psf))
    return Estimate(
        verdict.deblurred(blur, "stack").with_notices(findings.notices(best.blur, optics)),
        psf,
        blur,
        by_depth=PsfByDepth(psfs=psfs.numpy(), planes=planes) if len(planes) > 1 else None,
        optics=_completed(optics, lens),
        aberrations=dict(zip(zernike.NAMES, lens.aberrations, strict=True)),
    )


def _framed(psfs: torch.Tensor, frame: Index) -> torch.Tensor:
    middle, reach = np.array(psfs.shape[1:]) // 2, np.array(frame) // 2
    framed = np.stack([boxes.around(psf, middle, reach) for psf in psfs.numpy()])
    return torch.from_numpy(framed / framed.sum((1, 2, 3), keepdims=True))


def _completed(optics: Optics, lens: Microscope) -> Optics:
    optics = replace(optics, modality=lens.modality)
    if optics.na:
        optics = replace(optics, refractive_index=theory.immersion_index(optics))
    # The ratio of the indices is known only if the objective's angle is.
    if lens.varies_with_depth and optics.na and not optics.sample_index:
        index = lens.index_ratio * theory.immersion_index(optics)
        optics = replace(optics, sample_index=min(max(index, 1.0), 1.9))
    return optics_prior.completed(optics, lens.cutoff, lens.axial)
