"""The work on one volume: NumPy in and out, so that it can run in another process."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import torch

from napari_dprior.blur import microscope, pupil
from napari_dprior.estimation import description, expectation, verdict
from napari_dprior.estimation.description import Description
from napari_dprior.estimation.verdict import Verdict
from napari_dprior.estimation.volume import fit_spectrum, with_aberrations
from napari_dprior.images import beads, volume_psf
from napari_dprior.images.calibration import Calibration
from napari_dprior.images.devices import run_on
from napari_dprior.images.recipe import Recipe
from napari_dprior.images.stack import Pixels
from napari_dprior.images.volume_recipe import VolumeRecipe
from napari_dprior.images.volume_sampling import Sample
from napari_dprior.monitor import Monitor
from napari_dprior.optics import Optics
from napari_dprior.options import Options

_FITTED = pupil.ABERRATIONS[1:]
# A lens is kept, for the aberrations that it names, unless point sources are this much wider.
_UNEXPLAINED = 1.4


@dataclass(frozen=True)
class VolumeEstimate:
    """A PSF, or None if the volume should stay as it is."""

    verdict: Verdict
    psf: Pixels | None = None
    blur: Description = Description()  # noqa: RUF009
    optics: dict[str, Any] = field(default_factory=lambda: asdict(Optics()))
    aberrations: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_FITTED, 0.0))
    widths: tuple[float, ...] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class VolumeFinding:
    """What the sample of one volume showed."""

    recipe: VolumeRecipe
    estimate: VolumeEstimate
    before: float = math.inf
    after: float = math.inf
    """The logits of blur, in the plane of the crop that has the most contrast."""


def adopt(sample: Sample, psf: Pixels, options: Options, monitor: Monitor) -> VolumeRecipe:
    """Measure a volume whose PSF is known."""
    recipe = VolumeRecipe.measure(sample, options)
    if recipe.channel is None or psf.max() == 1:
        return recipe
    return recipe.with_psf(psf, 0, sample, monitor)


def deblur(
    sample: Sample,
    shape: tuple[int, int, int],
    optics: Optics,
    known: VolumeEstimate | None,
    options: Options,
    monitor: Monitor,
) -> VolumeFinding:
    """Estimate the PSF of a volume of this shape, unless it is `known`, and plan its removal."""
    recipe, crop = VolumeRecipe.measure(sample, options), sample.voxels[sample.crop]
    if recipe.channel is None:
        return VolumeFinding(recipe, VolumeEstimate(verdict.BLANK, optics=asdict(optics)))
    found = known or run_on(
        options.device, lambda device: _estimate(recipe, sample, shape, optics, device, monitor)
    )
    latent = crop
    if found.psf is not None:
        recipe = recipe.with_psf(found.psf, 1, sample, monitor)
        latent = recipe.restore(crop, 1, monitor.span(0.9, 1))[0]
    depth = np.nan_to_num(crop, posinf=0, neginf=0).std((1, 2), dtype=np.float64).argmax()
    mapper = plane_recipe(recipe, crop.shape[1:])
    before, after = (mapper.assess(voxels[depth, None], monitor)[1] for voxels in (crop, latent))
    return VolumeFinding(recipe, found, before, after)


def plane_recipe(recipe: VolumeRecipe, shape: tuple[int, int]) -> Recipe:
    """Return the recipe that maps each plane of a volume, all at one contrast."""
    return Recipe(recipe.options, shape, Calibration((recipe.channel,)))


def _estimate(
    recipe: VolumeRecipe,
    sample: Sample,
    shape: tuple[int, int, int],
    optics: Optics,
    device: torch.device,
    monitor: Monitor,
) -> VolumeEstimate:
    assert recipe.channel is not None
    options, exposure = recipe.options, recipe.exposure(sample.voxels, device)
    fit = fit_spectrum(exposure.values, recipe.channel.sensor.noise.colour, optics, monitor.check)
    lens = fit.microscope
    frame = lens.frame(shape)
    if options.kernel_size != "auto":
        frame = frame[0], options.kernel_size, options.kernel_size
    told = bool(optics.na and optics.wavelength and optics.pixel_size)
    widths = microscope.widths(lens.psf(frame, device))
    objection = verdict.of_volume(fit, widths, told)
    if (seen := beads.repeated_shape(sample.voxels)) is not None:
        spots = _of_spots(seen, optics, options)
        if objection or spots.blur.size > _UNEXPLAINED * max(widths[1:]):
            return spots
    if objection and not options.force:
        return VolumeEstimate(objection, optics=asdict(optics))
    lens = with_aberrations(lens, exposure.part(sample.crop), monitor.span(0.2, 0.9))
    psf = lens.psf(frame, device).cpu()
    monitor.report(0.9, psf)
    widths = microscope.widths(psf)
    blur = description.of_microscope(lens, widths)
    fitted = expectation.fitted(replace(optics, modality=lens.modality), lens.cutoff, lens.axial)
    return VolumeEstimate(
        objection.forced(blur) if objection else verdict.deblurred(blur, "stack"),
        psf.numpy(),
        blur,
        asdict(fitted),
        dict(zip(_FITTED, lens.aberrations[1:], strict=True)),
        widths,
    )


def _of_spots(psf: Pixels, optics: Optics, options: Options) -> VolumeEstimate:
    """Take a PSF that no lens of the model has, as the stack's own spots show it."""
    if options.kernel_size != "auto":
        middle, half = np.array(psf.shape) // 2, options.kernel_size // 2
        psf = volume_psf.around(psf, middle, (middle[0], half, half))
    widths = microscope.widths(torch.from_numpy(psf))
    blur = description.of_spots(widths)
    found = verdict.deblurred(blur, "stack")
    return VolumeEstimate(found, psf / psf.sum(), blur, asdict(optics), widths=widths)
