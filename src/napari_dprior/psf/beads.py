"""From a stack of beads to one PSF: the model of a microscope, plus what the beads show beyond it.

A widefield bead's cones overlap those of its neighbours, and far from focus they look like a
background. So all beads are fitted together with the background, and the model decides what the
data cannot: how much of an even haze belongs to the beads.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import fft, ndimage

from napari_dprior.array_types import Index, Pixels
from napari_dprior.notices import warn
from napari_dprior.operators.volume import faded
from napari_dprior.optics import Optics
from napari_dprior.progress import Monitor
from napari_dprior.psf import bead_field, boxes, theory, zernike
from napari_dprior.psf.bead_field import REMEDY, Field
from napari_dprior.psf.bead_fit import BeadFit, sphere_transfer
from napari_dprior.psf.given import prepared
from napari_dprior.psf.widths import widths
from napari_dprior.result import MeasuredPsf

_LEAST_DEPTH, _WIDEST, _FITTED_REACH = 32, 113, (16, 24, 24)
_MOST_VOXELS = 2**24
# The model's error, as a share of the light. Where a neighbour is bright, it counts as noise.
_MODEL_ERROR = 0.1
# In pixels: the scales of the residual that may be kept, and one term of the background.
_SCALES, _BACKGROUND_SPAN = (6.0, 3.0, 1.5, 0.7, 0.0), 48
_MOST_BACKGROUND_TERMS = 8
_SIGNIFICANT = 2.5
_ROUNDS = 4
# Of the greatest. Below it lies only the rounding of the FFT.
_LEAST_PRECISION = 1e-5


def measured(stack: Pixels, optics: Optics, diameter: float, monitor: Monitor) -> MeasuredPsf:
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
            f"All {len(field.places)} beads are clumped, crowded, saturated or at the border. "
            + REMEDY
        )
    joint = _JointFit(field)
    # A cut around each bead lacks the far cones, and is good enough to start the model from.
    bead = field.averaged()
    fit = BeadFit.started(_fitted_part(bead), optics, radii, monitor.span(0, 0.6))
    # Along z the model reaches only a little beyond the stack, and fades out there.
    frame = fit.microscope.frame((max(len(window), _LEAST_DEPTH), _WIDEST, _WIDEST))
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
    shrink = min(1, (_MOST_VOXELS / stack.size) ** 0.5)
    corner = np.array([0, *(round(side * (1 - shrink) / 2) for side in stack.shape[1:])])
    return np.asarray(stack[tuple(map(slice, corner, stack.shape - corner))]), corner


def _fitted_part(bead: Pixels) -> torch.Tensor:
    middle = np.array(bead.shape) // 2
    return torch.tensor(boxes.around(bead, middle, middle.clip(max=_FITTED_REACH))).float()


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
        brightness = self._core_amounts(field.values, model, shape)
        for _ in range(_ROUNDS):
            monitor.check()
            left = field.values - self._image(model + residual, brightness, shape)
            left -= self._background(left)
            change = self._core_amounts(left * field.trusted, model, shape)
            brightness = (brightness + change).clip(0)
            left -= self._image(model + residual, change, shape)
            used = brightness * field.lone
            precision = self._gathered(self._weights, used**2, model.shape, shape, exact=False)
            is_seen = precision > _LEAST_PRECISION * precision.max()
            precision = precision.clip(_LEAST_PRECISION * precision.max())
            total = self._gathered(self._weights * left, used, model.shape, shape, exact=True)
            mean = is_seen * total / precision
            # The boxes of neighbours overlap, so the whole of this step would overshoot.
            effect = self._image(mean, brightness, shape)
            weighted = self._weights * effect
            step = np.clip(np.vdot(weighted, left) / (np.vdot(weighted, effect) + 1e-20), 0, 1)
            residual += step * (_significant_part(residual + mean, precision) - residual)
        return residual

    def _points(self, amounts: Pixels, shape: Index, exact: bool = True) -> Pixels:
        """Return the spectrum of the beads as points, by Lanczos's interpolation or to a voxel."""
        points, taps = np.zeros(shape, np.float32), np.arange(-2, 4)
        for centre, amount in zip(self._field.centres, amounts, strict=True):
            places = np.floor(centre)[:, None] + taps
            apart = places - (centre if exact else centre.round())[:, None]
            z, y, x = (row / row.sum() for row in np.sinc(apart) * np.sinc(apart / 3))
            box = np.ix_(*(places.astype(int) % np.array(shape)[:, None]))
            points[box] += amount * z[:, None, None] * y[:, None] * x
        return fft.rfftn(points)

    def _image(self, psf: Pixels, amounts: Pixels, shape: Index) -> Pixels:
        image = fft.irfftn(self._points(amounts, shape) * fft.rfftn(psf, shape), shape)
        starts = np.array(psf.shape) // 2
        return image[tuple(map(slice, starts, starts + self._field.values.shape))]

    def _gathered(
        self, image: Pixels, amounts: Pixels, frame: Index, shape: Index, exact: bool
    ) -> Pixels:
        """Return the sum of the boxes around the beads, each times its amount."""
        total = fft.irfftn(
            self._points(amounts, shape, exact).conj() * fft.rfftn(image, shape), shape
        )
        return total[
            np.ix_(
                *(
                    np.arange(-(n // 2), n // 2 + 1) % side
                    for n, side in zip(frame, shape, strict=True)
                )
            )
        ]

    def _core_amounts(self, image: Pixels, model: Pixels, shape: Index) -> Pixels:
        """Return how much of the model each bead holds, judged by the shape of its core."""
        middle, reach = np.array(model.shape) // 2, np.ceil(1.5 * self._field.size).astype(int)
        core = boxes.around(model, middle, reach)
        core = core - core.mean((1, 2), keepdims=True)
        match = fft.irfftn(fft.rfftn(image, shape) * fft.rfftn(core, shape).conj(), shape)
        places = (self._field.centres - reach).T
        return (
            ndimage.map_coordinates(match, places, order=3, mode="grid-wrap")
            / np.square(core).sum()
        )

    def _background(self, left: Pixels) -> Pixels:
        """Fit a polynomial to each plane. Outliers count only a little."""
        down, across = self._bases
        background, limit = np.zeros_like(left), 3 * self._field.noise
        for _ in range(3):
            rest = (left - background).clip(-limit, limit) * (self._weights > 0)
            background += down @ (down.T @ rest @ across) @ across.T
        return background


def _polynomials(side: int) -> Pixels:
    """Return orthonormal columns."""
    terms = min(_MOST_BACKGROUND_TERMS, 1 + side // _BACKGROUND_SPAN)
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


def ready(given: Pixels, ndim: int) -> Pixels:
    """Prepare a kernel, a grid of them or a PSF. A whole field of beads becomes their PSF."""
    if ndim == 3 and np.isfinite(given).all() and bead_field.is_field(given):
        found = measured(given, Optics(), 0.0, Monitor())
        warn(
            f"The PSF is a field of beads, so {len(found.beads)} of them were averaged. To check "
            "them, and to save this time, use Measure PSF or 'dprior beads'."
        )
        given = found.psf
    return prepared(given, ndim)
