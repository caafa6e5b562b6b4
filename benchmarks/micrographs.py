"""Make cases of dim, optically blurred micrographs from a folder of sharp ones.

The contest's constants are set on such cases, so that the test sets stay a fair check.
"""

import argparse
import csv
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import ndimage, signal

from napari_dprior.simulation import detectors, kernels, lenses
from napari_dprior.simulation.grid import Grid
from napari_dprior.simulation.patches import random_crop
from napari_dprior.simulation.phantoms import phantom

SIDE, MARGIN, BLACK, WHITE = 208, 24, 4000, 16000
PHOTONS = (15, 30, 120, 120, 1000, 3000)


def blur(rng: np.random.Generator, number: int) -> tuple[str, np.ndarray]:
    """Return each kind of blur in turn."""
    kind = ("sharp", "focus", "defocus", "aberrated", "motion", "disc", "sharp")[number % 7]
    if kind in ("sharp", "motion", "disc"):
        make = kernels.motion_kernel if kind == "motion" else kernels.defocus_kernel
        return kind, np.ones((1, 1)) if kind == "sharp" else make(rng, int(rng.uniform(7, 19)) | 1)
    lens = np.array([kernels.log_uniform(rng, 0.2, 0.55), *[0.0] * 6])
    lens[1] += rng.uniform(0.6, 1.6) * (kind == "defocus")
    lens[1:] += rng.normal(0, 0.3, 6) * (kind == "aberrated")
    return kind, lenses.lens_kernel(lens, lenses.lens_size(lens, 37))


def scene(rng: np.random.Generator, groups: list[list[Path]]) -> tuple[str, np.ndarray]:
    """Return a crop with detail, from each collection equally often, or else a phantom."""
    side = SIDE + 2 * MARGIN
    if rng.random() < 0.2:
        return "phantom", phantom(rng, Grid((side, side)))
    group = groups[rng.integers(len(groups))]
    image = np.float32(iio.imread(path := group[rng.integers(len(group))]))
    crop = max((random_crop(rng, image, side) for _ in range(3)), key=np.std)
    crop = ndimage.gaussian_filter(crop - crop.min(), 0.4)
    return path.stem, crop / max(np.percentile(crop, 99.8), 1)


def main() -> None:
    """Write the cases, in the layout of cases.py."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sharp", type=Path, help="grey PNG files, named COLLECTION_anything")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=280)
    arguments = parser.parse_args()
    groups: dict[str, list[Path]] = {}
    for path in sorted(arguments.sharp.glob("*.png")):
        # Each cell_ image is a specimen of its own.
        name = path.stem if path.stem.startswith("cell_") else path.stem.partition("_")[0]
        groups.setdefault(name, []).append(path)
    arguments.folder.mkdir(parents=True)
    rows = [["blurred", "sharp", "kernel", "kernel_size", "peak", "fit_gain", "tv"]]
    for number in range(arguments.count):
        rng = np.random.default_rng([7, number])
        (kind, kernel), (name, sharp) = blur(rng, number), scene(rng, list(groups.values()))
        inner, photons = (slice(MARGIN, -MARGIN),) * 2, rng.choice(PHOTONS)
        seen = detectors.counted(rng, signal.fftconvolve(sharp, kernel, "same")[inner], photons)
        stem = f"{number}_{name}_{kind}_{photons}"
        files = [f"{stem}.png", f"{stem}_truth.png", f"{stem}.npy"]
        for file, image in zip(files, (seen.values, sharp[inner]), strict=False):
            counts = (BLACK + WHITE * image).round().clip(0, 65535)
            iio.imwrite(arguments.folder / file, counts.astype(np.uint16))
        np.save(arguments.folder / files[2], kernel)
        rows.append([*files, "37", str(WHITE), "0", "0.003"])
    with (arguments.folder / "cases.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)


if __name__ == "__main__":
    main()
