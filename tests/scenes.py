"""Small synthetic cases, and a measure of quality that forgives a shift."""

import functools

import numpy as np
from scipy import ndimage, signal
from skimage import data
from skimage.registration import phase_cross_correlation

from napari_dprior.training.kernels import motion_kernel


def photograph(side=160):
    return data.camera()[70 : 70 + side, 170 : 170 + side] / 255


def cells(side=160, seed=0):
    """Soft, textured nuclei on a dark field."""
    rng = np.random.default_rng(seed)
    rows, columns = np.ogrid[:side, :side]
    image = np.zeros((side, side))
    for row, column in rng.uniform(0, side, (side * side // 900, 2)):
        inside = np.hypot(rows - row, (columns - column) * rng.uniform(0.7, 1.3)) < rng.uniform(
            4, 9
        )
        image[inside] = rng.uniform(0.3, 0.8)
    texture = 1 + 0.5 * ndimage.gaussian_filter(rng.normal(size=image.shape), 1.2)
    return 0.05 + ndimage.gaussian_filter(image * texture, 0.6)


def shake(size=11, seed=3):
    return motion_kernel(np.random.default_rng(seed), size)


def disc(radius):
    rows, columns = np.ogrid[-7:8, -7:8]
    kernel = np.clip(radius + 0.5 - np.hypot(rows, columns), 0, 1)
    return kernel / kernel.sum()


def blur(sharp, kernel, noise=0.005, seed=0):
    padded = np.pad(sharp, [(side // 2, side // 2) for side in kernel.shape], "reflect")
    clean = signal.fftconvolve(padded, kernel, "valid")
    return clean + np.random.default_rng(seed).normal(0, noise, clean.shape)


@functools.cache
def shaken(side=160):
    image = blur(photograph(side), shake())
    image.flags.writeable = False
    return image


def shift_between(image, reference):
    window = np.outer(*(np.hanning(side) for side in image.shape))
    pair = ((plane - plane.mean()) * window for plane in (reference, image))
    return phase_cross_correlation(*pair, upsample_factor=20, normalization=None)[0]


def psnr(image, sharp, border=10, align=True):
    if align:
        image = ndimage.shift(np.float64(image), shift_between(image, sharp), mode="nearest")
    inner = (slice(border, -border or None),) * 2
    return -10 * np.log10(np.mean((image[inner] - sharp[inner]) ** 2) + 1e-20)


def gain(latent, blurred, sharp):
    return psnr(latent, sharp) - psnr(blurred, sharp)
