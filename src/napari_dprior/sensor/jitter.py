"""How far each plane of a stack moved sideways, as when a stage vibrates or an animal breathes.

A specimen's own pattern also wanders from plane to plane, but smoothly, and differently from place
to place. A plane that moved takes all of its pattern along.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from scipy import fft, ndimage
from torch import Tensor
from torch.nn import functional

from napari_dprior.array_types import Pixels
from napari_dprior.operators.fourier import fast_size, frequencies, irfft, rfft
from napari_dprior.sensor.observation import Observation

# In pixels: the largest step between planes, the squares of a chequerboard that splits the field
# into two halves, and the scales between which detail is compared.
_REACH, _SQUARE, _BAND = 8, 16, (0.7, 1.6)
_MIN_PLANES = 6
# In pixels. Less jitter is harmless, and a steeper slant than this is seldom a specimen's.
_MIN_JITTER, _SHEAR = 0.15, 0.7
# The jitter's variance must be this many times that by which the two halves differ.
_AGREEMENT = 4.0
# The alignment must leave no more than this share of the roughness along z.
_SMOOTHER = 0.95
# The specimen's own step from plane to plane: the deviations in pixels that are tried for its
# wandering part and for its slant, and the planes over which it wanders.
_WANDERINGS, _SLANTS, _WANDERING_PLANES = (0.02, 0.05, 0.1, 0.2, 0.4), (0, 0.2, 2), 2.0


@dataclass(frozen=True)
class Jitter:
    """In pixels, down and across."""

    shifts: tuple[tuple[float, ...], ...] = ()
    """Of each plane of the whole stack, or none if it was still."""
    shear: tuple[float, ...] | None = None
    """The step from each plane to the next, if the whole stack is steeply slanted."""

    @classmethod
    def measure(cls, column: Pixels) -> "Jitter":
        """Measure a ``(z, y, x)`` part of a stack that has its whole depth."""
        if len(column) < _MIN_PLANES or min(column.shape[1:]) < 2 * (_REACH + _SQUARE):
            return cls()
        steps, *halves = _steps(detail := _detail(column))
        errors = np.square(halves[0] - halves[1]).mean(1) / 4
        clear = (errors < 1) & (np.abs(steps) < _REACH - 1).all(1)
        if clear.sum() < max(_MIN_PLANES - 1, len(errors) / 3):
            return cls()
        slope = np.median(steps[clear], 0)
        scatter = np.median(np.hypot(*(steps[clear] - slope).T))
        shear = tuple(slope.tolist()) if np.hypot(*slope) > max(_SHEAR, 3 * scatter) else None
        # White jitter gives the change of the step six times its variance.
        first, second = (np.diff(half, axis=0)[clear[1:] & clear[:-1]] for half in halves)
        variance = (first * second).sum() / (6 * max(1, first.size))
        if variance < max(_MIN_JITTER**2, _AGREEMENT * np.median(errors[clear])):
            return cls(shear=shear)
        # Halves that disagree by pixels have matched nothing.
        errors = np.where(clear, np.maximum(errors, np.median(errors[clear])) + 1e-4, 1e4)
        shifts = _likeliest_shifts(steps, errors, variance)
        aligned = torch.stack(list(map(_moved, torch.from_numpy(detail), (-shifts).tolist())))
        is_smoother = _roughness(aligned.numpy()) < _SMOOTHER * _roughness(detail)
        return cls(tuple(map(tuple, shifts.tolist())) if is_smoother else (), shear)

    def aligned(self, observed: Observation, first_plane: int) -> Observation:
        """Return a block as if its planes had stayed still. What lay outside them is missing."""
        if not self.shifts or observed.values.ndim != 3:  # The blur map takes single planes.
            return observed
        back = -np.array(self.shifts[first_plane : first_plane + len(observed.values)])

        def moved_mask(mask: Tensor) -> Tensor:
            whole, (height, width) = back.round().astype(int).tolist(), mask.shape[1:]
            pads = (
                (x, -x, y, -y)
                for y, x in np.clip(whole, -min(height, width), min(height, width)).tolist()
            )
            return torch.stack(
                [functional.pad(plane, pad) for plane, pad in zip(mask, pads, strict=True)]
            )

        values = torch.stack(list(map(_moved, observed.values, back.tolist())))
        return replace(observed.cropped(moved_mask), values=values)

    def as_recorded(self, block: Tensor, first_plane: int) -> Tensor:
        """Move the planes of an aligned block to where they were recorded."""
        shifts = self.shifts[first_plane : first_plane + len(block)]
        return torch.stack(list(map(_moved, block, shifts))) if shifts else block


def _moved(plane: Tensor, shift: tuple[float, ...] | list[float]) -> Tensor:
    """Shift in the spectrum, which unlike any interpolation keeps the noise as it is."""
    (height, width), rim = plane.shape, int(max(map(abs, shift))) + _REACH
    shape = fast_size(height + 2 * rim), fast_size(width + 2 * rim)
    pads = rim, shape[1] - width - rim, rim, shape[0] - height - rim
    down, across = frequencies(shape, plane.device)
    phase = torch.exp(-1j * (down * shift[0] + across * shift[1]))
    moved = irfft(rfft(functional.pad(plane[None], pads, mode="replicate")) * phase, shape)
    return moved[0, rim : rim + height, rim : rim + width]


def _detail(column: Pixels) -> Pixels:
    """Return each plane without its noise and its haze. The root tames bright spots."""
    values = np.array(column, np.float64)
    values[~np.isfinite(values)] = np.nan
    values = np.nan_to_num(values - np.nan_to_num(np.fmin.reduce(values, (1, 2), keepdims=True)))
    values = np.sqrt(values / (values.max() or 1)).astype(np.float32)
    fine, coarse = (ndimage.gaussian_filter(values, scale, axes=(1, 2)) for scale in _BAND)
    return np.asarray(fine - coarse)


def _roughness(detail: Pixels) -> float:
    return float(np.diff(detail[:, _REACH:-_REACH, _REACH:-_REACH], 2, axis=0).var())


def _steps(detail: Pixels) -> list[Pixels]:
    """Return the shift from each plane to the next: in the whole field, and in each half of it."""
    shape = detail.shape[1:]
    rows, columns = (np.arange(side) for side in shape)
    inner = np.outer(*((at >= _REACH) & (at < len(at) - _REACH) for at in (rows, columns)))
    white = np.add.outer(rows // _SQUARE, columns // _SQUARE) % 2 == 0
    spectra, lags = fft.rfft2(detail), np.arange(-_REACH, _REACH + 1)
    matches = []
    for half in (inner & white, inner & ~white):
        own = fft.rfft2(detail * half)
        # Masking each plane in turn cancels the pull of the mask's edges.
        both = own[:-1].conj() * spectra[1:] + spectra[:-1].conj() * own[1:]
        matches.append(fft.irfft2(both, shape)[:, lags[:, None], lags])
    return list(map(_peaks, (matches[0] + matches[1], *matches)))


def _peaks(matches: Pixels) -> Pixels:
    """Return the lag of each square's maximum, by a parabola along each axis."""
    inner, planes = matches[:, 1:-1, 1:-1], np.arange(len(matches))
    y, x = np.add(np.unravel_index(inner.reshape(len(inner), -1).argmax(1), inner.shape[1:]), 1)
    found = []
    for at, dy, dx in ((y, 1, 0), (x, 0, 1)):
        before, top, after = (matches[planes, y + n * dy, x + n * dx] for n in (-1, 0, 1))
        fraction = (after - before) / (2 * np.maximum(2 * top - before - after, 1e-20))
        found.append(at - _REACH + fraction.clip(-1, 1))
    return np.stack(found, 1)


def _likeliest_shifts(steps: Pixels, errors: Pixels, variance: float) -> Pixels:
    """Explain the steps by independent shifts of this variance, and by the specimen's own course.

    That is a Gaussian process, whose size is chosen by its likelihood.
    """
    differences, places = np.diff(np.eye(len(steps) + 1), axis=0), np.arange(len(steps))
    smooth = np.exp(-0.5 * (np.subtract.outer(places, places) / _WANDERING_PLANES) ** 2)
    known = variance * differences @ differences.T + np.diag(errors)

    def fitted(wandering: float, slant: float) -> tuple[float, Pixels]:
        factor = scipy.linalg.cho_factor(known + wandering**2 * smooth + slant**2)
        weights = scipy.linalg.cho_solve(factor, steps)
        return np.vdot(steps, weights) + 4 * np.log(factor[0].diagonal()).sum(), weights

    fits = itertools.starmap(fitted, itertools.product(_WANDERINGS, _SLANTS))
    return np.asarray(variance * differences.T @ min(fits, key=lambda fit: fit[0])[1])
