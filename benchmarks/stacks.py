"""Make z-stacks with ground truth, to set the 3D constants on: from sharp volumes, and phantoms."""

import argparse
import csv
import json
from pathlib import Path

import numpy as np
import tifffile
import torch

from napari_dprior.simulation import detectors, stacks

SHAPE, BEYOND = (40, 112, 112), (12, 24, 24)


def microscope(rng: np.random.Generator) -> tuple[dict[str, object], np.ndarray]:
    """Return nominal optics, and a PSF that has aberrations as well."""
    lens, wavelength = stacks.random_microscope(rng), rng.uniform(0.45, 0.68)
    index = float(rng.choice([1, 1.333, 1.515]))
    optics = {
        "na": lens.sine * index,
        "wavelength": wavelength,
        "pixel_size": lens.cutoff * wavelength / (2 * lens.sine * index),
        "z_step": lens.axial * wavelength / (index * (1 - (1 - lens.sine**2) ** 0.5)),
        "refractive_index": index,
        "modality": lens.modality,
    }
    return optics, lens.psf((49, 81, 81), torch.device("cpu")).numpy()


def main() -> None:
    """Write the cases and their table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", type=Path, help="a folder of sharp volumes, as TIFF")
    parser.add_argument("output", type=Path)
    parser.add_argument("--count", type=int, default=40)
    arguments = parser.parse_args()
    volumes = [
        np.float32(tifffile.imread(path)) for path in sorted(arguments.volumes.glob("*.tif"))
    ]
    whole, rows = tuple(side + 2 * more for side, more in zip(SHAPE, BEYOND, strict=True)), []
    inside = tuple(slice(more, -more) for more in BEYOND)
    arguments.output.mkdir(parents=True, exist_ok=True)
    for number in range(arguments.count):
        rng = np.random.default_rng(number)
        sharp, (optics, psf) = stacks.specimen(rng, volumes, whole), microscope(rng)
        light = detectors.light_from(sharp, psf)[inside]
        photons = int(rng.choice([40, 150, 600, 3000]))
        expected = photons * (light / np.percentile(light, 99.9) + 0.02)
        blurred = detectors.camera_counts(rng, expected, gain=2, read_noise=3)
        row = {"name": f"{number}_{optics['modality']}_{photons}", "optics": json.dumps(optics)}
        for part, values in {"blurred": blurred, "sharp": sharp[inside], "psf": psf}.items():
            row[part] = f"{row['name']}_{part}.tif"
            tifffile.imwrite(arguments.output / row[part], values)
        rows.append(row)
    with (arguments.output / "cases.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main()
