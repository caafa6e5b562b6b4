"""Lights that a moving camera drew out into streaks, each a picture of the kernel.

The L0 term takes a streak for a sharp object. So the streaks propose a kernel, and the scene
without them has to confirm it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft, ndimage
from torch import Tensor

from napari_dprior.operators import kernels
from napari_dprior.operators.fourier import fast_size, irfft, rfft, transfer
from napari_dprior.operators.planes import UniformBlur
from napari_dprior.restoration.richardson_lucy import RichardsonLucy
from napari_dprior.sensor.observation import Observation

Array = NDArray[Any]

# In pixels: a streak is thinner than the first, and longer than the second.
_WIDEST, _SHORTEST, _LONGEST = 13, 9, 151
# In shares of white, over the background: where a streak ends, and how high it must rise.
_RIM, _PEAK = 0.07, 0.25
_CLIPPED = 0.94
# The share of a lamp's trail that is clipped; a bright rim has less.
_GLARING = 0.03
_MAX_COMPARED, _MAX_FITTED = 32, 12
_ALIKE = 0.85
_MIN_COPIES, _MIN_SHARE = 2, 0.2
# The slenderness of a short streak, of a long one, and of all the copies together.
_SLENDER, _TRAIL, _ALL_COPIES = 1.9, 4.0, 12.0
_LAMP_RADIUS, _FAINT_REACH = 5, 24
# As a share of the kernel's peak.
_FAINTEST = 0.01
_ITERATIONS = 60


@dataclass(frozen=True)
class Streaks:
    """What the lights of one plane show."""

    covered: NDArray[np.bool_]
    """The pixels that lights outshine."""
    length: float
    """Of a typical streak, in pixels."""
    kernel: Tensor | None
    """None if the streaks differ from each other."""
    copies: int = 0
    """How many lights show that kernel."""


@dataclass(frozen=True)
class _Light:
    box: tuple[slice, ...]
    inside: NDArray[np.bool_]
    picture: Array


def find(codes: Array, gamma: float) -> Streaks | None:
    """Look for streaks in ``(channels, h, w)`` values from 0 to white at 1."""
    codes = np.nan_to_num(codes, nan=0, posinf=0, neginf=0).clip(0).astype(np.float32)
    grey = codes.mean(0)
    opened = ndimage.grey_opening(ndimage.uniform_filter(grey, 3), _WIDEST)
    background = ndimage.uniform_filter(opened, 5).clip(0)
    lights, covered = _lights(grey - background, background)
    if len(lights) < _MIN_COPIES:
        return None
    likeness, shifts = _compared(lights)
    votes = (likeness - 0.8).clip(0).sum(1)
    copies = np.flatnonzero(likeness[typical := votes.argmax()] > _ALIKE)
    if len(copies) >= max(_MIN_COPIES, _MIN_SHARE * len(lights)):
        copies = copies[np.argsort(-likeness[typical, copies])][:_MAX_FITTED]
        excess = (codes**gamma).mean(0) - background**gamma
        layers = np.stack([excess, codes.max(0) > _CLIPPED, background**gamma])
        patches = _aligned(layers, [lights[n] for n in copies], shifts[typical, copies])
        # Only the bright parts count as proof of blur. The faint ones may be the scene, as where
        # round lamps stand on like posts, so they serve only to propose a kernel.
        bright = _fitted(patches)
        if slenderness(bright.numpy()) > max(_SLENDER, _ALL_COPIES / len(copies)):
            kernel = _fitted(_with_faint_parts(patches))
            return Streaks(covered, 2 * kernels.reach(bright, 0.02), kernel, len(copies))
    trails = [
        max(light.picture.shape)
        for light in lights
        if slenderness(light.picture) > _TRAIL
        and (codes[:, *light.box].max(0)[light.inside] > _CLIPPED).mean() > _GLARING
    ]
    if len(trails) > max(_MIN_COPIES, len(lights) / 3):
        return Streaks(covered, float(np.median(trails)), None)
    return None


def _lights(excess: Array, background: Array) -> tuple[list[_Light], NDArray[np.bool_]]:
    """Return the whole lights that stand out most, and the pixels that any light covers."""
    labels, _ = ndimage.label(excess > _RIM, np.ones((3, 3)))
    boxes = ndimage.find_objects(labels)
    # A light outshines its background; the white of a page between letters does not.
    bright = np.unique(labels[excess > np.maximum(_PEAK, 0.6 * background)])
    found = []
    for label in bright[bright > 0]:
        box = boxes[label - 1]
        cut = any(s.start == 0 or s.stop == side for s, side in zip(box, excess.shape, strict=True))
        if not cut and _SHORTEST <= max(s.stop - s.start for s in box) <= _LONGEST:
            inside = labels[box] == label
            picture = excess[box] * inside
            height = picture.max() / (background[box].mean() + 0.2)
            found.append((height, _Light(box, inside, picture)))
    found.sort(key=lambda pair: -pair[0])
    covered = ndimage.maximum_filter(np.isin(labels, bright[bright > 0]), 5)
    return [light for _, light in found[:_MAX_COMPARED]], covered


def _compared(lights: list[_Light]) -> tuple[Array, Array]:
    """Return each pair's best correlation, and the shift of the second at which it is found."""
    # Matches lie at small shifts, so little room is needed to keep them from wrapping round.
    shape = [fast_size(max(light.picture.shape[n] for light in lights) + 24) for n in (0, 1)]
    pictures = [ndimage.gaussian_filter(np.pad(light.picture, 2), 0.7) for light in lights]
    spectra = np.stack([fft.rfft2(p / np.linalg.norm(p), shape) for p in pictures])
    likeness, places = [], []
    for spectrum in spectra:
        matches = fft.irfft2(spectra * spectrum.conj(), shape).reshape(len(lights), -1)
        likeness.append(matches.max(1))
        places.append(np.stack(np.unravel_index(matches.argmax(1), shape), 1))
    half = np.array(shape) // 2
    return np.array(likeness), (np.array(places) + half) % shape - half


def _aligned(layers: Array, lights: list[_Light], shifts: Array) -> Array:
    """Cut the layers around each light, in register, and add one that says what is its own."""
    extent = np.array(lights[0].picture.shape)
    side = int(extent.max() * 1.2) + 2 * _FAINT_REACH
    padded = np.pad(layers, [(0, 0), (2 * side,) * 2, (2 * side,) * 2])
    patches = []
    for light, shift in zip(lights, shifts, strict=True):
        corner = np.array([s.start for s in light.box])
        first = corner + shift + (extent - side) // 2
        places = np.argwhere(light.inside) + corner - first
        own = np.zeros((side, side), bool)
        own[tuple(places[((places >= 0) & (places < side)).all(1)].T)] = True
        top, left = (first + 2 * side).clip(0, np.array(padded.shape[1:]) - side)
        patch = padded[:, top : top + side, left : left + side]
        patches.append([*patch, ndimage.maximum_filter(own, 3)])
    return np.array(patches, np.float32)


def _with_faint_parts(patches: Array) -> Array:
    """Give each light what most of them share.

    Where the camera moved fast, a trail is too faint to be seen in one light alone.
    """
    excess, own = patches[:, 0], patches[:, -1]
    shared = np.quantile(excess / (excess * own).sum((1, 2), keepdims=True).clip(1e-6), 0.3, 0)
    clutter = 1.4826 * np.median(np.abs(shared - np.median(shared)))  # As a deviation.
    level = np.median(shared) + max(3.5 * clutter, _FAINTEST * shared.max())
    labels, _ = ndimage.label(shared >= min(level, shared.max()), np.ones((3, 3)))
    trail = ndimage.maximum_filter(labels == labels.flat[shared.argmax()], 3)
    return np.concatenate([patches[:, :-1], np.maximum(own, trail)[:, None]], 1)


def _cropped(patches: Array) -> Array:
    """Leave only as much room around the lights as a lamp needs."""
    (box,) = ndimage.find_objects(patches[:, -1].max(0).astype(int))
    patches = patches[:, :, *box]
    side = fast_size(max(patches.shape[2:]) + 4 * _LAMP_RADIUS)
    pads = [(2 * _LAMP_RADIUS, side - n - 2 * _LAMP_RADIUS) for n in patches.shape[2:]]
    return np.pad(patches, [(0, 0), (0, 0), *pads])


def _fitted(patches: Array) -> Tensor:
    """Explain every streak as one kernel times a small lamp, by blind Richardson-Lucy."""
    excess, clipped, background, own = torch.from_numpy(_cropped(patches)).unbind(1)
    seen = excess.clamp(min=0) * own
    shape = seen.shape[-2], seen.shape[-1]
    pedestal = 0.01 * seen.amax((1, 2), keepdim=True) + 0.1 * background
    flux = seen.sum((1, 2), keepdim=True)
    kernel = (seen / flux).quantile(0.6, 0) + 1e-6
    kernel = kernel / kernel.sum()
    offsets = torch.arange(-_LAMP_RADIUS, _LAMP_RADIUS + 1.0)
    lamp = (-(offsets.square() + offsets.square()[:, None]) / 3).exp()
    lamps = flux * irfft(transfer(lamp / lamp.sum(), shape), shape).clamp(min=0)
    within = lamps > 1e-6 * flux
    observed = Observation(seen, 1 - clipped, torch.ones_like(seen))

    def solver(blur: Tensor) -> RichardsonLucy:
        return RichardsonLucy(observed, UniformBlur(rfft(blur), shape), pedestal=pedestal)

    for _ in range(_ITERATIONS):
        for_lamps = solver(kernel)
        for _ in range(2):
            lamps = lamps * within * for_lamps.update(lamps)[0].clamp(min=0)
        flux = lamps.sum((1, 2), keepdim=True)
        factors = solver(lamps / flux).update(flux * kernel)[0]
        # A streak that has merged with a neighbour must not count for more than its one vote.
        kernel = kernels.normalised(kernel * factors.clamp(0, 2).mean(0))
    return kernels.trimmed(kernels.pruned(kernel[1:, 1:], _FAINTEST, 0.01))


def slenderness(picture: Array) -> float:
    """Return about the length of a trail over its width, however it winds."""
    slopes = sum(np.square(np.diff(np.pad(picture, 1), axis=axis)).sum() for axis in (0, 1))
    energy = np.square(picture).sum()
    # This is 1 for a round Gaussian of any size.
    return float(picture.sum() ** 2 * slopes / (4 * np.pi * energy**2))
