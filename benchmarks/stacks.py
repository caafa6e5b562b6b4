"""Make z-stacks with ground truth, to set the 3D constants on: from sharp volumes, and phantoms."""

import argparse
import csv
import json
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import ndimage, signal

from napari_dprior.blur.microscope import Microscope
from napari_dprior.estimation.expectation import Expectation
from napari_dprior.optics import Optics
from napari_dprior.viewer import specimens

SHAPE, BEYOND = (40, 112, 112), (12, 24, 24)
OBJECTIVES = ((0.5, 1.0), (0.8, 1.0), (1.1, 1.333), (1.3, 1.515), (1.42, 1.515))
MODALITIES = ("widefield", "confocal", "widefield", "lightsheet", "widefield")


def specimen(rng: np.random.Generator, sources: list[Path], number: int) -> np.ndarray:
    """Return a sharp volume that goes on beyond the stack."""
    whole = tuple(side + 2 * more for side, more in zip(SHAPE, BEYOND, strict=True))
    if (kind := number % (len(sources) + 2)) >= len(sources):
        draw = specimens.filaments if kind > len(sources) else specimens.vesicles
        return draw(whole, int(rng.integers(60, 300)), number)
    sharp = ndimage.gaussian_filter(
        np.float32(tifffile.imread(sources[kind])), rng.uniform(0.6, 1.3)
    )
    sharp = (sharp - np.percentile(sharp, rng.uniform(20, 70))).clip(0)
    short = [max(0, need - side) for need, side in zip(whole, sharp.shape, strict=True)]
    sharp = np.pad(sharp, [(n // 2, n - n // 2) for n in short], "reflect")
    starts = [(side - need) // 2 for need, side in zip(whole, sharp.shape, strict=True)]
    return sharp[tuple(slice(at, at + need) for at, need in zip(starts, whole, strict=True))]


def microscope(rng: np.random.Generator, number: int) -> tuple[dict[str, object], np.ndarray]:
    """Return nominal optics, and a PSF that has aberrations as well."""
    modality, (na, index) = MODALITIES[number % 5], OBJECTIVES[rng.integers(len(OBJECTIVES))]
    wavelength, cosine = rng.uniform(0.45, 0.68), (1 - (na / index) ** 2) ** 0.5
    fineness = 0.65 if modality == "confocal" else 1
    optics = {
        "na": na,
        "wavelength": wavelength,
        "pixel_size": fineness * rng.uniform(0.28, 0.7) * wavelength / (2 * na),
        "z_step": fineness * rng.uniform(0.18, 0.55) * wavelength / (index * (1 - cosine)),
        "refractive_index": index,
        "modality": modality,
    }
    expected = Expectation.of(Optics(**optics))
    section = {"widefield": 0, "confocal": rng.uniform(0, 1.5), "lightsheet": rng.uniform(0.7, 2)}
    aberrations = rng.normal(size=6) * (0, 0.15, 0.15, 0.12, 0.12, 0.45) * (rng.random() < 0.7)
    lens = Microscope(
        modality,
        *expected.mean.exp().tolist(),
        expected.sine,
        section[modality],
        tuple(aberrations.tolist()),
    )
    return optics, lens.psf((49, 81, 81), torch.device("cpu")).numpy()


def main() -> None:
    """Write the cases and their table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", type=Path, help="a folder of sharp volumes, as TIFF")
    parser.add_argument("output", type=Path)
    parser.add_argument("--count", type=int, default=40)
    arguments = parser.parse_args()
    sources, rows = sorted(arguments.volumes.glob("*.tif")), []
    inside = tuple(slice(more, -more) for more in BEYOND)
    arguments.output.mkdir(parents=True, exist_ok=True)
    for number in range(arguments.count):
        rng = np.random.default_rng(number)
        sharp, (optics, psf) = specimen(rng, sources, number), microscope(rng, number)
        light = signal.fftconvolve(sharp, psf, "same")[inside].clip(0)
        photons = int(rng.choice([40, 150, 600, 3000]))
        counts = rng.poisson(photons * (light / np.percentile(light, 99.9) + 0.02))
        blurred = (2 * counts + rng.normal(100, 3, SHAPE)).round().astype(np.uint16)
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
