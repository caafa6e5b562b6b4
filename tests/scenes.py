"""Small synthetic cases, and a measure of quality that forgives a shift."""

import functools
import io

import numpy as np
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data
from skimage.registration import phase_cross_correlation

from napari_dprior import PsfByDepth, psf_from_optics
from napari_dprior.psf import zernike
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.objective import plane_psf
from napari_dprior.simulation import detectors
from napari_dprior.simulation.kernels import motion_kernel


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


def spots(side=192, count=45, seed=0):
    """Return point sources that lie well apart, their places and their fluxes."""
    rng = np.random.default_rng(seed)
    lattice = np.mgrid[18 : side - 17 : 22, 18 : side - 17 : 22].reshape(2, -1).T
    places = rng.permutation(lattice)[:count] + rng.integers(-3, 4, (count, 2))
    image, fluxes = np.zeros((side, side)), np.geomspace(0.1, 1, count)
    image[tuple(places.T)] = fluxes
    return ndimage.gaussian_filter(image, 0.6), places, fluxes


def filaments(side=192, seed=0):
    rng = np.random.default_rng(seed)
    heading = rng.uniform(0, 7, (30, 1)) + rng.normal(0, 0.02, (30, 900)).cumsum(1)
    paths = np.stack([np.sin(heading), np.cos(heading)]).cumsum(2) + rng.uniform(0, 900, (2, 30, 1))
    fine = np.zeros((3 * side, 3 * side))
    np.add.at(fine, tuple(paths.astype(int).reshape(2, -1) % (3 * side)), 1)
    image = ndimage.gaussian_filter(fine, 2)[::3, ::3]
    return image / np.percentile(image, 99.5)


def lens(cutoff, *aberrations):
    terms = torch.tensor([*aberrations, *[0.0] * (6 - len(aberrations))])
    return plane_psf(torch.tensor(cutoff), terms, 31).double().numpy()


def counted(sharp, kernel, photons, background=2, seed=0):
    """Return a photon counter's image, and the truth in its units."""
    light = photons * blur(sharp, kernel, 0).clip(0) + background
    return np.random.default_rng(seed).poisson(light), photons * sharp + background


OPTICS = {
    "na": 1.3,
    "wavelength": 0.52,
    "pixel_size": 0.08,
    "z_step": 0.2,
    "refractive_index": 1.515,
    "modality": "widefield",
}


@functools.cache
def psf_3d(modality="widefield", spherical=0.0, wavelength=0.52, frame=(23, 49, 49)):
    sine = 1.3 / 1.515
    cutoff, axial = (
        2 * 1.3 * 0.08 / wavelength,
        0.2 * 1.515 * (1 - (1 - sine**2) ** 0.5) / wavelength,
    )
    lens = Microscope(modality, cutoff, axial, sine, aberrations=zernike.terms(spherical=spherical))
    return lens.psf(frame).numpy()


@functools.cache
def z_stack(modality="widefield", spherical=0.0, wavelength=0.52, photons=800, side=48):
    """Return a camera's counts of spots about the middle planes, over 100, and the spots."""
    rng, sharp = np.random.default_rng(0), np.zeros((24, side, side))
    places = rng.integers((8, 6, 6), (16, side - 6, side - 6), (side * side // 60, 3))
    sharp[tuple(places.T)] = rng.uniform(0.4, 1, len(places))
    sharp = ndimage.gaussian_filter(sharp, 0.7)
    light = detectors.light_from(sharp, psf_3d(modality, spherical, wavelength))
    counts = detectors.camera_counts(rng, photons * light / light.max())
    counts.flags.writeable = False
    return counts, sharp


DEEP_OPTICS = OPTICS | {"na": 1.4, "pixel_size": 0.1, "z_step": 0.25}


@functools.cache
def psfs_by_depth(count=3, depth=48, frame=(47, 49, 49)):
    """Return the PSFs of an oil objective in water, from the coverslip on."""
    planes, optics = np.linspace(0, depth - 1, count), DEEP_OPTICS | {"sample_index": 1.333}
    psfs = [psf_from_optics(optics, shape=frame, depth=0.25 * at) for at in planes]
    return PsfByDepth(psfs=psfs, planes=planes)


@functools.cache
def deep_stack(side=48, depth=48, frame=(47, 49, 49)):
    """Return the counts of spots at every depth under `psfs_by_depth`, and the spots."""
    rng, sharp = np.random.default_rng(0), np.zeros((depth, side, side))
    places = rng.integers(4, np.array(sharp.shape) - 4, (sharp.size // 1500, 3))
    sharp[tuple(places.T)] = rng.uniform(0.4, 1, len(places))
    sharp, by_depth = ndimage.gaussian_filter(sharp, 0.7), psfs_by_depth(7, depth, frame)
    shares = [np.interp(range(depth), by_depth.planes, one)[:, None, None] for one in np.eye(7)]
    light = sum(map(detectors.light_from, sharp * shares, by_depth.psfs))
    counts = detectors.camera_counts(rng, 3000 * light / light.max())
    counts.flags.writeable = False
    return counts, sharp


def shake(size=11, seed=3):
    return motion_kernel(np.random.default_rng(seed), size)


def disc(radius):
    half = max(7, int(radius) + 1)
    rows, columns = np.ogrid[-half : half + 1, -half : half + 1]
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


def volume_gain(latent, stack=None, sharp=None):
    """Return the decibels won, whatever the units; by default on `z_stack`."""
    if stack is None:
        stack, sharp = z_stack()

    def error(volume):
        return 1 - np.corrcoef(volume.ravel(), sharp.ravel())[0, 1] ** 2

    return 10 * np.log10(error(stack) / error(latent))


def jpeg(codes, quality=90):
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.round(255 * codes.clip(0, 1)))).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def night(lamps=15):
    light = 0.08 * (data.camera()[40:296, 120:376] / 255) ** 2.2 + 0.003
    for row, column in (
        np.random.default_rng(0).integers(-8, 8, (9, 2)) + 44 + 84 * np.argwhere(np.ones((3, 3)))
    ):
        spot = light[row : row + 2, column : column + 2]
        spot[:] = spot.clip(lamps)
    return light
