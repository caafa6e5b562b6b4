"""Sample data: simulated specimens, and images that scikit-image bundles."""

from typing import Any

import numpy as np
from scipy import ndimage
from skimage import data, transform

from napari_dprior.io import record
from napari_dprior.simulation import detectors, phantoms
from napari_dprior.simulation.kernels import motion_kernel
from napari_dprior.simulation.phantoms import Grid
from napari_dprior.viewer.drawing import LayerData

_NOISE = 0.004
# In voxels, along z, y and x.
_CHROMATIC_SHIFT = (1.0, 0.0, 1.0)
_PIXEL_SIZE, _Z_STEP, _NA, _INDEX = 0.08, 0.2, 1.3, 1.515


def fluorescence() -> list[LayerData]:
    """Return two dim channels of a simulated cell, a little out of focus."""
    grid, defocus = Grid((320, 320)), (0.85, 0.1, 0, 0, 0, 0)
    tubulin = _exposed(phantoms.microtubules(grid, 45), 0.52, defocus, 140)
    vesicles = _exposed(phantoms.vesicles(grid, 170), 0.61, defocus, 90)
    return [
        _channel("microtubules", tubulin, 520, colormap="green", blending="translucent_no_depth"),
        _channel("vesicles", vesicles, 610, colormap="magenta", blending="additive"),
    ]


def stack() -> list[LayerData]:
    """Return a simulated widefield z-stack, with some spherical aberration."""
    from napari_dprior.psf import zernike

    specimen = phantoms.microtubules(Grid((28, 160, 160), _Z_STEP / _PIXEL_SIZE), 26)
    counts = _exposed(specimen, 0.52, zernike.terms(spherical=0.25), 600)
    return [_channel("z-stack", counts, 520)]


def beads() -> list[LayerData]:
    """Return z-stacks of beads and of a specimen. The red channel is shifted, as in most lenses."""
    from napari_dprior.psf import zernike

    grid, terms = Grid((28, 160, 160), _Z_STEP / _PIXEL_SIZE), zernike.terms(spherical=0.25)
    points = np.zeros(grid.shape, np.float32)
    rows, columns = (
        28 + 52 * np.indices((3, 3)) + np.random.default_rng(1).integers(-5, 6, (2, 3, 3))
    )
    points[14, rows, columns] = 1
    points = ndimage.gaussian_filter(points, (0.2, 0.4, 0.4))
    parts = phantoms.microtubules(grid, 26), phantoms.vesicles(grid, 150)
    made = []
    for name, channels, photons in (("beads", (points, points), 900), ("cell", parts, 600)):
        for number, (colour, emission) in enumerate((("green", 520), ("red", 610))):
            shifted = ndimage.shift(channels[number], number * np.array(_CHROMATIC_SHIFT), order=1)
            counts = _exposed(shifted, emission / 1000, terms, photons)
            blending = "additive" if number else "translucent_no_depth"
            look = {"colormap": ("green", "magenta")[number], "blending": blending}
            counts, keywords, kind = _channel(f"{name} {colour}", counts, emission, **look)
            below = (name == "beads") * 1.05 * _PIXEL_SIZE * grid.shape[1]
            made.append((counts, keywords | {"translate": (0, below, 0)}, kind))
    return made


def _exposed(
    specimen: Any, wavelength: float, aberrations: tuple[float, ...], photons: float
) -> Any:
    """Return a camera's counts, with about so many photons in the brightest pixels."""
    import torch

    from napari_dprior.psf import objective, theory
    from napari_dprior.psf.microscope import Microscope

    cutoff = 2 * _NA * _PIXEL_SIZE / wavelength
    if specimen.ndim == 2:
        psf = objective.plane_psf(torch.tensor(cutoff), torch.tensor(aberrations), 41)
    else:
        axial = _Z_STEP * theory.axial_rate(_NA, _NA / _INDEX, wavelength)
        lens = Microscope("widefield", cutoff, axial, _NA / _INDEX, aberrations=aberrations)
        psf = lens.psf((2 * len(specimen) - 1, 95, 95))
    light = detectors.light_from(specimen, psf.numpy())
    rng = np.random.default_rng(round(1000 * wavelength))
    return detectors.camera_counts(rng, photons * (light / np.percentile(light, 99.8) + 0.03))


def _channel(name: str, counts: Any, emission: float, **look: str) -> LayerData:
    lens = {"na": _NA, "refractive_index": _INDEX, "modality": "widefield"}
    keywords = {
        "name": name,
        "scale": (_Z_STEP, _PIXEL_SIZE, _PIXEL_SIZE)[-counts.ndim :],
        "units": "µm",
        "axis_labels": tuple("zyx"[-counts.ndim :]),
        "contrast_limits": (100, 100 + 1.2 * (np.percentile(counts, 99.9) - 100)),
        "metadata": {record.IMAGE_KEY: {"channels": [{"emission": emission}], "lens": lens}},
    }
    return counts, keywords | look, "image"


def photograph() -> list[LayerData]:
    """Return a colour photograph with simulated camera shake."""
    kernel = motion_kernel(np.random.default_rng(5), 21)[..., None]
    return _layer("shaken astronaut", ndimage.convolve(data.astronaut() / 255, kernel), rgb=True)


def micrograph() -> list[LayerData]:
    """Return a 16-bit micrograph of stained tissue with simulated defocus."""
    rows, columns = np.ogrid[-6:7, -6:7]
    disc = np.clip(5 - np.hypot(rows, columns), 0, 1)
    blurred = ndimage.convolve(data.immunohistochemistry().mean(-1) / 255, disc / disc.sum())
    return _layer("defocused tissue", blurred, peak=4095)


def text() -> list[LayerData]:
    """Return a printed page with simulated camera shake."""
    kernel = motion_kernel(np.random.default_rng(2), 13)
    return _layer("shaken page", ndimage.convolve(data.page() / 255, kernel))


def clock() -> list[LayerData]:
    """Return a wall clock, photographed while the camera moved."""
    return [(data.clock(), {"name": "clock"}, "image")]


def rotation(side: int = 512) -> list[LayerData]:
    """Return a photograph from a camera that rolled about its axis while it drifted."""
    sharp = transform.resize(data.camera(), (side, side), order=3)
    views = [
        ndimage.shift(
            transform.rotate(sharp, 1.3 * t, mode="reflect"),
            (2 * t * t, 2 * t),
            order=1,
            mode="reflect",
        )
        for t in np.linspace(-1, 1, 21)
    ]
    return _layer("rolled camera", np.mean(views, 0))


def _layer(name: str, blurred: Any, *, peak: int = 255, rgb: bool = False) -> list[LayerData]:
    noisy = blurred + np.random.default_rng(0).normal(0, _NOISE, blurred.shape)
    pixels = (peak * noisy.clip(0, 1)).round().astype(np.min_scalar_type(peak))
    return [(pixels, {"name": name, "rgb": rgb}, "image")]
