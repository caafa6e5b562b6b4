"""Make z-stacks with ground truth, to set the 3D constants on: from sharp volumes, and phantoms."""

import argparse
import csv
import json
from pathlib import Path

import numpy as np
import tifffile
import torch

from napari_dprior.operators.volume import VolumeBlur
from napari_dprior.psf.microscope import SCANNING, Microscope
from napari_dprior.simulation import detectors
from recipes import microscopes, specimens

SHAPE, DEEP_SHAPE, BEYOND = (44, 80, 80), (64, 72, 72), (12, 24, 24)
DEEP_SHARE = 0.3
LIT_SHARES = (0.002, 0.3)


def stated_optics(rng: np.random.Generator, lens: Microscope) -> dict[str, object]:
    """Return what a user would know of a microscope: its settings, and none of its aberrations."""
    wavelength = rng.uniform(0.45, 0.68)
    index = 1.0 if lens.index_ratio > 1.1 else 1.333 if lens.index_ratio > 1 else 1.515
    optics = {
        "na": lens.sine * index,
        "wavelength": wavelength,
        "pixel_size": lens.cutoff * wavelength / (2 * lens.sine * index),
        "z_step": lens.axial * wavelength / (index * (1 - (1 - lens.sine**2) ** 0.5)),
        "refractive_index": index,
        "modality": lens.modality,
    }
    return optics | ({"excitation": wavelength / lens.stokes} if lens.modality in SCANNING else {})


def case(number: int, volumes: list[np.ndarray]) -> tuple[dict[str, object], dict[str, np.ndarray]]:
    """Return the optics, and the blurred stack, the sharp one and the PSF of the middle depth."""
    rng = np.random.default_rng([4, number])
    lens, shape = microscopes.with_aberrations(rng, microscopes.ideal_microscope(rng)), SHAPE
    if rng.random() < DEEP_SHARE and lens.modality != "lightsheet":
        lens, shape = microscopes.in_another_medium(rng, lens), DEEP_SHAPE
        lens = lens.deeper(lens.direction * max(0, shape[0] / 2 - lens.depth))
    whole = tuple(side + 2 * more for side, more in zip(shape, BEYOND, strict=True))
    inside = tuple(slice(more, -more) for more in BEYOND)
    # An empty or an even specimen gains nothing from any PSF, so it could not tell settings apart.
    sharp = np.zeros(whole, np.float32)
    while not LIT_SHARES[0] < (sharp[inside] > 0.2 * sharp.max()).mean() < LIT_SHARES[1]:
        sharp = specimens.varied(rng, specimens.specimen(rng, volumes, [], whole))
    planes = np.linspace(0, whole[0], 7 if lens.varies_with_depth else 1)
    psfs = torch.stack([lens.deeper(at - whole[0] / 2).psf(lens.frame(shape)) for at in planes])
    blur = VolumeBlur(psfs, whole, (0, 0, 0), planes.tolist())
    light = blur.forward(torch.from_numpy(sharp))[inside].clamp(min=0).numpy()
    photons = rng.choice([200, 800, 2500]) * (2 if lens.modality == "widefield" else 0.5)
    expected = photons * ((light / np.percentile(light, 99.9)).clip(max=6) + 0.02)
    blurred = detectors.camera_counts(rng, expected, gain=2, read_noise=3)
    images = {"blurred": blurred, "sharp": sharp[inside], "psf": psfs[len(psfs) // 2].numpy()}
    return stated_optics(rng, lens), images


def main() -> None:
    """Write the cases and their table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("volumes", type=Path, help="a folder of sharp volumes, as TIFF")
    parser.add_argument("output", type=Path)
    parser.add_argument("--count", type=int, default=48)
    arguments = parser.parse_args()
    paths, rows = sorted(arguments.volumes.glob("*.tif")), []
    volumes = [np.float32(tifffile.imread(path)) for path in paths]
    arguments.output.mkdir(parents=True, exist_ok=True)
    for number in range(arguments.count):
        optics, images = case(number, volumes)
        deep = "_deep" if images["sharp"].shape == DEEP_SHAPE else ""
        row = {"name": f"{number}_{optics['modality']}{deep}", "optics": json.dumps(optics)}
        for part, values in images.items():
            row[part] = f"{row['name']}_{part}.tif"
            tifffile.imwrite(arguments.output / row[part], values)
        rows.append(row)
    with (arguments.output / "cases.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main()
