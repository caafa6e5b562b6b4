"""Measure how much of their light spots keep in 3D, by how far they rise above the noise."""

import argparse
import itertools

import numpy as np
from scipy import ndimage

from napari_dprior import deconvolve, psf_from_optics
from napari_dprior.simulation import detectors

SHAPE = (32, 128, 128)
OPTICS = {"na": 1.3, "wavelength": 0.52, "pixel_size": 0.08, "z_step": 0.2}
# The peak of a spot over the deviation of the background.
CONTRASTS = (5, 10, 30, 300)
BACKGROUNDS = (5, 50)
READ_NOISE = 2.0
# Half the sides of the box that a spot is summed in, and of the one that gives its background.
APERTURE, SURROUNDINGS = (4, 3, 3), (4, 6, 6)


def shares(modality: str, background: float, restoration: str, seed: int) -> np.ndarray:
    """Return ``(contrasts, spots)``: the light found in each spot, over the light that it had."""
    rng = np.random.default_rng(seed)
    psf = psf_from_optics(OPTICS | {"modality": modality}, shape=(47, 63, 63))
    lattice = np.mgrid[14:115:20, 14:115:20].reshape(2, -1).T
    places = np.column_stack([rng.integers(11, 21, len(lattice)), rng.permutation(lattice)])
    places = places.reshape(len(CONTRASTS), -1, 3)
    peak = ndimage.gaussian_filter(psf, 0.7).max()
    fluxes = np.array(CONTRASTS)[:, None] * (background + READ_NOISE**2) ** 0.5 / peak
    sharp = np.zeros(SHAPE)
    sharp[tuple(np.moveaxis(places, -1, 0))] = fluxes
    light = detectors.light_from(ndimage.gaussian_filter(sharp, 0.7), psf) + background
    counts = detectors.camera_counts(rng, light, gain=1, read_noise=READ_NOISE)
    latent = deconvolve(counts, psf, z_axis=0, restoration=restoration)
    return np.array([[flux_at(latent, place) for place in row] for row in places]) / fluxes


def flux_at(volume: np.ndarray, place: np.ndarray) -> float:
    """Return the sum in the aperture, less the mean of the voxels around it."""
    inner, outer = (
        volume[tuple(slice(at - half, at + half + 1) for at, half in zip(place, box, strict=True))]
        for box in (APERTURE, SURROUNDINGS)
    )
    around = (outer.sum(dtype=float) - inner.sum(dtype=float)) / (outer.size - inner.size)
    return float(inner.sum(dtype=float) - around * inner.size)


def main() -> None:
    """Print the median share for each contrast."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="stacks for each row")
    seeds = range(parser.parse_args().seeds)
    print("peak over noise:", *CONTRASTS)
    for row in itertools.product(("confocal", "widefield"), BACKGROUNDS, ("learned", "classic")):
        found = np.concatenate([shares(*row, seed) for seed in seeds], 1)
        print(*row, *np.median(found, 1).round(2), flush=True)


if __name__ == "__main__":
    main()
