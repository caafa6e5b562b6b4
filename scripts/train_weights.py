"""Rebuild the bundled weights. Run it again to go on after an interruption."""

import argparse
from collections.abc import Iterable
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
import torch

from napari_dprior.cli.training_images import training_planes
from napari_dprior.training.rebuild import RECIPES, Material, file_hash, rebuild


def hashes(paths: Iterable[Path], folder: Path) -> dict[str, str]:
    """Return the SHA-256 of files, by their names within a folder."""
    return {path.relative_to(folder).as_posix(): file_hash(path) for path in paths}


def main() -> None:
    """Train each network that the output folder lacks, or has from another recipe."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="sharp images, with micrographs in micro/")
    parser.add_argument("volumes", type=Path, help="sharp z-stacks as .tif, micrographs as .png")
    parser.add_argument("output", type=Path, help="a folder for the weights")
    parser.add_argument("--only", nargs="+", choices=RECIPES, default=RECIPES, help="networks")
    given = parser.parse_args()
    planes, stacks = training_planes(given.images), sorted(given.volumes.glob("*.tif"))
    if not stacks:
        parser.error(f"{given.volumes} holds no .tif files. Give a folder of sharp z-stacks.")
    volumes = [tifffile.imread(path).astype(np.float32) for path in stacks]
    flat = sorted(given.volumes.glob("*.png"))
    layers = {path.name: iio.imread(path).astype(np.float32) for path in flat}
    material = Material(
        planes, hashes(planes, given.images), volumes, layers, hashes(stacks + flat, given.volumes)
    )
    torch.set_flush_denormal(True)  # Dark voxels shrink towards 0, where arithmetic is slow.
    for name in given.only:
        print(name, rebuild(name, material, given.output), flush=True)


if __name__ == "__main__":
    main()
