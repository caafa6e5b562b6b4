"""Kernels that are wrong in the ways that blind estimates are."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.operators.fourier import frequencies, power
from napari_dprior.simulation.kernels import Array
from napari_dprior.simulation.lenses import lens_kernel, lens_size, random_lens


def mistaken_pair(
    rng: np.random.Generator, kernel: Array, kernel_error: float
) -> tuple[Array, Array]:
    """Return a true kernel and an estimate of it, which differ more as `kernel_error` nears 1."""

    def amount(most: float) -> float:
        return most * kernel_error * rng.random() * (rng.random() < 0.6)

    def field(smoothness: float) -> Array:
        values = ndimage.gaussian_filter(rng.normal(size=true.shape), smoothness)
        return np.asarray(values / values.std(), np.float32)

    true = guess = np.pad(kernel, 2)
    softer = ndimage.gaussian_filter(true, rng.uniform(0.6, 1.6, 2))
    softer = true + amount(1.0) * (softer - true)
    true, guess = (true, softer) if rng.random() < 0.55 else (softer, guess)
    warp = np.eye(2) + amount(min(0.2, 2 / len(true))) * (rng.normal(size=(2, 2)) * 0.5)
    warp += np.eye(2) * amount(min(0.25, 3 / len(true))) * rng.choice([-1, 1])
    centre = np.full(2, len(true) // 2)
    guess = ndimage.affine_transform(guess, warp, centre - warp @ centre, order=3).clip(0)
    guess = guess * np.exp(amount(0.6) * field(rng.uniform(0.5, 3)))
    guess = guess * (guess >= amount(0.25) * guess.max())
    halo = ndimage.gaussian_filter(guess, rng.uniform(1, 6))
    clutter = (field(rng.uniform(0.4, 1.2)) - rng.uniform(0, 1.5)).clip(0) * halo
    guess = guess / guess.sum() + amount(0.35) * clutter / (clutter.sum() + 1e-12)
    return true / true.sum(), np.asarray(guess / guess.sum(), np.float32)


def mistaken_lens(rng: np.random.Generator, kernel_error: float) -> tuple[Array, Array]:
    """Return a true PSF, and that of a lens fitted to it more or less well."""
    true = random_lens(rng)
    error = kernel_error * rng.random()
    guess = true + error * rng.normal(0, 0.2, 7) * [0, 1.3, 0.6, 0.6, 0.5, 0.5, 0.4]
    guess[0] *= np.exp(error * rng.normal(0, 0.2))
    if rng.random() < 0.5 * kernel_error:  # The finer aberrations went unseen.
        guess[1] = np.sqrt(guess[1] ** 2 + 0.6 * np.sum(guess[4:] ** 2))
        guess[4:] = 0
    size = lens_size(true, 47)
    return lens_kernel(true, size), lens_kernel(guess, size)


def aligned(guess: Tensor, true: Tensor, side: int) -> Tensor:
    """Shift `guess` onto `true`: a blind result has no origin, so a shift is no mistake."""
    axes = frequencies((side, side), guess.device)
    weight = 1 / (axes[0].square() + axes[1].square() + 0.05)
    for axis in axes * 2:
        slope = (weight * axis * (true * guess.conj()).imag).sum((2, 3), keepdim=True)
        curvature = (weight * axis.square() * power(true)).sum((2, 3), keepdim=True)
        guess = guess * torch.exp(1j * axis * slope / curvature)
    return guess
