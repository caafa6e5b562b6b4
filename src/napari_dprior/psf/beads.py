"""Measure a PSF from a stack of beads, with a model of the microscope."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.notices import warn
from napari_dprior.operators.volume import faded, frequencies
from napari_dprior.optics import Optics
from napari_dprior.progress import Monitor
from napari_dprior.psf import bead_field, fitting, geometry, parameters, theory, zernike
from napari_dprior.psf.bead_field import REMEDY, Field
from napari_dprior.psf.geometry import widths
from napari_dprior.psf.given import prepare_kernel
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.parameters import Parameter
from napari_dprior.result import MeasuredPsf

_FIRST_STEPS, _STEPS = 2, 4
# A thick sheet can imitate widefield, so other modalities must leave under this share of misfit.
_CLEARLY_BETTER = 0.6
# Frequencies count by their relative error, down to this share of the strongest.
_OTF_FLOOR = 0.02
# The share of the misfit that one spread of a parameter must explain.
_PRIOR = 0.002


@dataclass(frozen=True)
class BeadFit:
    """A microscope, and what may still be changed in it."""

    microscope: Microscope
    free: list[Parameter]
    radii: tuple[float, ...]
    """Of the bead, in voxels along each axis."""

    @classmethod
    def started(
        cls, bead: Tensor, optics: Optics, radii: tuple[float, ...], monitor: Monitor
    ) -> "BeadFit":
        """Fit each modality that the optics allow, and keep the best. Stated optics are held."""
        problem, fits = _Problem(bead, radii, monitor), []
        modalities = theory.modalities(optics)
        for number, modality in enumerate(modalities):
            start = min(_starts(bead, replace(optics, modality=modality)), key=problem.misfit)
            free = _free(optics, modality)
            fits.append(cls(problem.improved(start, free, _FIRST_STEPS), free, radii))
            monitor.report((number + 1) / (len(modalities) + 2))
        costs = [problem.misfit(fit.microscope) for fit in fits]
        costs[0] *= _CLEARLY_BETTER
        return fits[int(np.argmin(costs))].refitted(bead, monitor)

    def refitted(self, bead: Tensor, monitor: Monitor) -> "BeadFit":
        """Take further steps, towards this image of the bead."""
        problem = _Problem(bead, self.radii, monitor)
        return replace(self, microscope=problem.improved(self.microscope, self.free, _STEPS))

    def planes(self, frame: Index, bead: Pixels) -> tuple[Pixels, Pixels]:
        """Return the light of a point and that of a bead, with their core where `bead` has it."""
        light = self.microscope.planes(frame)
        spectrum = torch.fft.rfftn(light / light.sum())
        sphere = sphere_transfer(frame, self.radii)
        cores = bead, torch.fft.irfftn(spectrum * sphere, frame).numpy()
        theirs, own = (geometry.centre_of(core) - np.array(core.shape) // 2 for core in cores)
        turn = torch.tensordot(
            torch.tensor(own - theirs).float(), frequencies(frame, light.device), 1
        )
        spectrum *= (2j * torch.pi * turn).exp()
        point, blurred = (torch.fft.irfftn(s, frame).numpy() for s in (spectrum, spectrum * sphere))
        return point, blurred


def sphere_transfer(frame: Index, radii: tuple[float, ...]) -> Tensor:
    """Return the spectrum of a solid bead."""
    scaled = frequencies(frame, torch.device("cpu")) * torch.tensor(radii).view(3, 1, 1, 1)
    angle = (2 * torch.pi * scaled.double().norm(dim=0)).clamp(min=1e-3)
    return (3 * (angle.sin() - angle * angle.cos()) / angle**3).float()


def _free(optics: Optics, modality: str) -> list[Parameter]:
    stated = {
        parameters.CUTOFF: theory.lateral_cutoff(optics),
        parameters.AXIAL: theory.axial_cutoff(optics),
        parameters.SINE: optics.na,
        parameters.PINHOLE: optics.pinhole,
    }
    # Every plane of a widefield PSF holds the same light, which sets the level of its far haze.
    sectioning = [] if modality == "widefield" else parameters.of_sectioning(modality)
    every = [*parameters.OF_ANY_MICROSCOPE, *sectioning]
    return [parameter for parameter in every if not stated.get(parameter)]


def _starts(bead: Tensor, optics: Optics) -> list[Microscope]:
    """Return several sizes, since a bead is wider than its lens alone would make it."""
    deep, *wide = widths(bead)
    starts = []
    for excess, axial_excess, spherical in itertools.product(*[(1, 1.5)] * 2, (-1, 0, 1)):
        cutoff = theory.lateral_cutoff(optics) or excess * 1.1 / min(wide)
        axial = theory.axial_cutoff(optics) or axial_excess * 0.9 / deep
        start = theory.microscope_of(optics, optics.modality or "", cutoff, axial)
        softness = 0.07 * (axial_excess**2 - 1), 0.2 * (excess**2 - 1)
        start = replace(start, softness=softness, skirt=0.05, index_ratio=1.0)
        starts.append(parameters.ABERRATIONS[4].moved(start, spherical))
    return starts


class _Problem:
    """Compares spectra, weighted as errors in them would show in a restored specimen."""

    def __init__(self, bead: Tensor, radii: tuple[float, ...], monitor: Monitor) -> None:
        self._frame, self._check = tuple(bead.shape), monitor.check
        self._otf, self._sphere = torch.fft.rfftn(faded(bead)), sphere_transfer(self._frame, radii)
        z, y, x = places = frequencies(self._frame, bead.device)
        self._frequencies = 2 * torch.pi * places
        deep, *wide = widths(bead)
        scaled = (z * deep).square() + (y.square() + x.square()) * wide[0] * wide[1]
        self._weights = 1 / (self._otf.abs() + _OTF_FLOOR) / (scaled + 0.01) ** 0.7
        # The sum of each plane depends on what was taken for background.
        self._weights[:, 0, 0] = 0

    def misfit(self, microscope: Microscope) -> float:
        return float(self._residual(microscope)[0].square().sum())

    def improved(self, start: Microscope, free: list[Parameter], steps: int) -> Microscope:
        """Take Levenberg-Marquardt steps, with a weak pull towards the start."""
        best, damping = start, 0.01
        for _ in range(steps):
            self._check()
            residual, phase, nuisances = self._residual(best)
            slopes = fitting.derivatives(self._spectrum, best, free) * phase
            slopes = fitting.without(fitting.as_real(slopes), nuisances).double()
            misfit = float(residual.square().sum())
            apart = np.array([parameter.apart(best, start) for parameter in free])
            pull = (slopes @ residual.double()).numpy() / misfit - _PRIOR * apart
            for _ in range(5):
                curvature = (slopes @ slopes.T).numpy() / misfit
                curvature += (damping + _PRIOR) * np.eye(len(free))
                trial = parameters.moved(best, free, fitting.best_step(curvature, pull, best, free))
                if self.misfit(trial) < misfit:
                    best, damping = trial, damping / 3
                    break
                damping *= 5
            else:
                break
        return best

    def _spectrum(self, microscope: Microscope) -> Tensor:
        return torch.fft.rfftn(microscope.psf(self._frame)) * self._sphere * self._weights

    def _residual(self, microscope: Microscope) -> tuple[Tensor, Tensor, Tensor]:
        """Return the residual at the best shift and gain, their factor, and their derivatives."""
        model, seen = self._spectrum(microscope), self._otf * self._weights
        factor = torch.ones_like(model)
        for _ in range(4):
            moved = model * factor
            nuisances = fitting.as_real(torch.cat([moved[None], 1j * self._frequencies * moved]))
            residual = fitting.as_real((seen - moved)[None])[0]
            gain, *shift = torch.linalg.solve(nuisances @ nuisances.T, nuisances @ residual)
            turn = torch.tensordot(torch.stack(shift).clamp(-1, 1), self._frequencies, 1)
            factor = factor * (1 + gain.clamp(min=-0.5)) * torch.complex(turn.cos(), turn.sin())
        return fitting.as_real((seen - model * factor)[None])[0], factor, nuisances


# From a stack of beads to one PSF: the model of a microscope, plus what the beads show beyond it.
# A widefield bead's cones overlap those of its neighbours, and far from focus they look like a
# background. So all beads are fitted together with the background, and the model decides what the
# data cannot: how much of an even haze belongs to the beads.

_MIN_DEPTH, _WIDEST, _FITTED_REACH = 32, 113, (16, 24, 24)
_MAX_VOXELS = 2**24
# The model's error, as a share of the light. Where a neighbour is bright, it counts as noise.
_MODEL_ERROR = 0.1
# In pixels: the scales of the residual that may be kept, and one term of the background.
_SCALES, _BACKGROUND_SPAN = (6.0, 3.0, 1.5, 0.7, 0.0), 48
_MAX_BACKGROUND_TERMS = 8
_SIGNIFICANT = 2.5
_ROUNDS = 4
# Of the greatest. Below it lies only the rounding of the FFT.
_MIN_PRECISION = 1e-5


def measure_beads(stack: Pixels, optics: Optics, diameter: float, monitor: Monitor) -> MeasuredPsf:
    """Return the PSF of a ``(z, y, x)`` stack of beads that are `diameter` µm across."""
    if diameter and not (optics.pixel_size and optics.z_step):
        raise ValueError("To allow for the beads' diameter, give pixel_size and z_step too.")
    steps = optics.z_step or 1, optics.pixel_size or 1, optics.pixel_size or 1
    radii = tuple(diameter / 2 / step for step in steps)
    window, corner = _middle_part(stack)
    if (field := Field.of(window)) is None:
        raise ValueError(f"No bead stands out of the noise. {REMEDY}")
    if not field.lone.any():
        raise ValueError(
            f"Each bead that was found is clumped, crowded, saturated or at the border. {REMEDY}"
        )
    joint = _JointFit(field)
    # A cut around each bead lacks the far cones, and is good enough to start the model from.
    bead = field.averaged()
    fit = BeadFit.started(_fitted_part(bead), optics, radii, monitor.span(0, 0.6))
    # Along z the model reaches only a little beyond the stack, and fades out there.
    frame = fit.microscope.frame((max(len(window), _MIN_DEPTH), _WIDEST, _WIDEST))
    for number in range(2):
        if number:
            fit = fit.refitted(_fitted_part(bead), monitor.span(0.65, 0.95))
        sharp, seen = fit.planes(frame, bead)
        residual = joint.residual_beyond(seen, monitor)
        bead = seen + residual
    transfer = sphere_transfer(frame, radii).numpy()
    residual = fft.irfftn(fft.rfftn(residual) * transfer / (transfer**2 + 0.02) * 1.02, frame)
    psf = faded(torch.tensor(sharp + residual, dtype=torch.float32).clamp(min=0))
    monitor.report(1)
    return MeasuredPsf(
        psf=psf.numpy(),
        widths=widths(psf),
        beads=field.centres[field.lone] + corner,
        rejected=int((~field.lone).sum()),
        rejected_beads=field.centres[~field.lone] + corner,
        expected_widths=_expected_widths(replace(optics, modality=fit.microscope.modality)),
        aberrations=dict(zip(zernike.NAMES, fit.microscope.aberrations, strict=True)),
        modality=fit.microscope.modality,
    )


def _middle_part(stack: Pixels) -> tuple[Pixels, Pixels]:
    """Return the middle of a large field, and its corner."""
    shrink = min(1, (_MAX_VOXELS / stack.size) ** 0.5)
    corner = np.array([0, *(round(side * (1 - shrink) / 2) for side in stack.shape[1:])])
    return np.asarray(stack[tuple(map(slice, corner, stack.shape - corner))]), corner


def _fitted_part(bead: Pixels) -> torch.Tensor:
    middle = np.array(bead.shape) // 2
    return torch.tensor(geometry.crop_around(bead, middle, middle.clip(max=_FITTED_REACH))).float()


def _expected_widths(optics: Optics) -> tuple[float, float, float] | None:
    try:
        return widths(torch.from_numpy(theory.theoretical_psf(optics, None, 0.0)))
    except ValueError:  # The optics are not all known.
        return None


class _JointFit:
    """Explains a stack as a smooth background plus one PSF at each bead, by its brightness."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._bases = [_polynomials(side) for side in field.values.shape[1:]]
        # The field's rough background took in some haze, with kinks that no polynomial gives back.
        self._values = field.values + field.background - self._polynomial(field.background)
        light = ndimage.gaussian_filter(field.values.clip(0), 2)
        self._weights = field.trusted / (field.noise**2 + (_MODEL_ERROR * light) ** 2)
        for centre in field.centres[~field.lone]:
            first, last = (centre - 3 * field.size).clip(0), centre + 3 * field.size + 1
            self._weights[tuple(map(slice, first.astype(int), last.astype(int)))] = 0

    def residual_beyond(self, model: Pixels, monitor: Monitor) -> Pixels:
        """Return what the beads have in common beyond a model of them, where it is significant."""
        field, residual = self._field, np.zeros_like(model)
        shape = tuple(
            fft.next_fast_len(n + side // 2 + 3, True)
            for n, side in zip(field.values.shape, model.shape, strict=True)
        )
        brightness = self._core_amounts(field.values, model)
        for _ in range(_ROUNDS):
            monitor.check()
            left = self._values - self._image(model + residual, brightness, shape)
            left -= self._background(left)
            change = self._core_amounts(left * field.trusted, model)
            brightness = (brightness + change).clip(0)
            left -= self._image(model + residual, change, shape)
            used = brightness * field.lone
            precision = self._gathered(self._weights, used**2, model.shape, shape, exact=False)
            is_seen = precision > _MIN_PRECISION * precision.max()
            precision = precision.clip(_MIN_PRECISION * precision.max())
            total = self._gathered(self._weights * left, used, model.shape, shape, exact=True)
            mean = is_seen * total / precision
            # The boxes of neighbours overlap, so the whole of this step would overshoot.
            effect = self._image(mean, brightness, shape)
            weighted = self._weights * effect
            step = np.clip(np.vdot(weighted, left) / (np.vdot(weighted, effect) + 1e-20), 0, 1)
            residual += step * (_significant_part(residual + mean, precision) - residual)
        return residual

    def _points(self, amounts: Pixels, shape: Index, exact: bool = True) -> Tensor:
        """Return the spectrum of the beads as points, by Lanczos's interpolation or to a voxel."""
        points, taps = np.zeros(shape, np.float32), np.arange(-2, 4)
        for centre, amount in zip(self._field.centres, amounts, strict=True):
            places = np.floor(centre)[:, None] + taps
            apart = places - (centre if exact else centre.round())[:, None]
            z, y, x = map(_lanczos, apart)
            box = np.ix_(*(places.astype(int) % np.array(shape)[:, None]))
            points[box] += amount * z[:, None, None] * y[:, None] * x
        return _spectrum(points, shape)

    def _image(self, psf: Pixels, amounts: Pixels, shape: Index) -> Pixels:
        image = _inverse(self._points(amounts, shape) * _spectrum(psf, shape), shape)
        starts = np.array(psf.shape) // 2
        return image[tuple(map(slice, starts, starts + self._field.values.shape))]

    def _gathered(
        self, image: Pixels, amounts: Pixels, frame: Index, shape: Index, exact: bool
    ) -> Pixels:
        """Return the sum of the boxes around the beads, each times its amount."""
        total = _inverse(
            self._points(amounts, shape, exact).conj() * _spectrum(image, shape), shape
        )
        return total[
            np.ix_(
                *(
                    np.arange(-(n // 2), n // 2 + 1) % side
                    for n, side in zip(frame, shape, strict=True)
                )
            )
        ]

    def _core_amounts(self, image: Pixels, model: Pixels) -> Pixels:
        """Return how much of the model each bead holds, judged by the shape of its core."""
        middle, reach = np.array(model.shape) // 2, np.ceil(1.5 * self._field.size).astype(int)
        core = geometry.crop_around(model, middle, reach)
        core = core - core.mean((1, 2), keepdims=True)
        amounts = []
        for centre in self._field.centres:
            nearest = centre.round().astype(int)
            box = geometry.crop_around(image, nearest, reach + 3)
            for axis, part in enumerate(centre - nearest):
                box = ndimage.correlate1d(box, _lanczos(np.arange(-3, 4) - part), axis)
            amounts.append(np.vdot(box[3:-3, 3:-3, 3:-3], core))
        return np.asarray(np.array(amounts) / np.square(core).sum())

    def _background(self, left: Pixels) -> Pixels:
        """Fit a polynomial to each plane. Outliers count only a little."""
        background, limit = np.zeros_like(left), 3 * self._field.noise
        for _ in range(3):
            rest = (left - background).clip(-limit, limit) * (self._weights > 0)
            background += self._polynomial(rest)
        return background

    def _polynomial(self, planes: Pixels) -> Pixels:
        down, across = self._bases
        return np.asarray(down @ (down.T @ planes @ across) @ across.T)


def _lanczos(apart: Pixels) -> Pixels:
    weights = np.sinc(apart) * np.sinc(apart / 3) * (np.abs(apart) < 3)
    return np.asarray(weights / weights.sum())


def _spectrum(values: Pixels, shape: Index) -> Tensor:
    spectrum: Tensor = torch.fft.rfftn(torch.from_numpy(values).float(), shape)
    return spectrum


def _inverse(spectrum: Tensor, shape: Index) -> Pixels:
    return np.asarray(torch.fft.irfftn(spectrum, shape))


def _polynomials(side: int) -> Pixels:
    """Return orthonormal columns."""
    terms = min(_MAX_BACKGROUND_TERMS, 1 + side // _BACKGROUND_SPAN)
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, side), terms - 1)
    return np.linalg.qr(powers)[0].astype(np.float32)


def _significant_part(values: Pixels, precision: Pixels) -> Pixels:
    """Keep what stands out of the noise at each scale, from coarse to fine, by Wiener's gain."""
    kept = np.zeros_like(values)
    for scale in _SCALES:
        sides = np.array([scale / 3, scale, scale])
        weight = ndimage.gaussian_filter(precision, sides, mode="constant")
        detail = (
            ndimage.gaussian_filter(precision * (values - kept), sides, mode="constant") / weight
        )
        variance = 1 / weight / np.prod((2 * np.pi**0.5 * sides).clip(1))
        power = ndimage.gaussian_filter(detail**2 / variance, sides + 1)
        kept += detail * (1 - _SIGNIFICANT / (power + 1e-9)).clip(0)
    return kept


def prepare_given(given: Pixels, ndim: int) -> Pixels:
    """Prepare a kernel, a grid of them or a PSF. A whole field of beads becomes their PSF."""
    if ndim == 3 and np.isfinite(given).all() and bead_field.is_field(given):
        found = measure_beads(given, Optics(), 0.0, Monitor())
        warn(
            f"The PSF is a field of beads, so {len(found.beads)} of them gave it. To check "
            "them, and to save this time, use Measure PSF or 'dprior beads'."
        )
        given = found.psf
    return prepare_kernel(given, ndim)
