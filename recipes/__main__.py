"""Rebuild the bundled weights. Run it again to go on after an interruption or its time limit."""

import argparse
import hashlib
import math
import time
from collections.abc import Iterable
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import torch

from napari_dprior.simulation.corpus import at_unit_contrast
from recipes.rebuild import RECIPES, Material, rebuild


def hashes(paths: Iterable[Path], folder: Path) -> dict[str, str]:
    """Return the SHA-256 of files, by their names within a folder."""
    return {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in paths
    }


def main() -> None:
    """Train each network that the output folder lacks, or has from another recipe."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="sharp grey .png, with micrographs in micro/")
    parser.add_argument("volumes", type=Path, help="sharp z-stacks as .tif, micrographs as .png")
    parser.add_argument("output", type=Path, help="a folder for the weights")
    parser.add_argument("--only", nargs="+", choices=RECIPES, default=RECIPES, help="networks")
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda")
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop after this long")
    given = parser.parse_args()
    deadline = time.monotonic() + 60 * given.minutes
    images = sorted(given.images.rglob("*.png"))
    stacks, flat = (sorted(given.volumes.glob(f"*.{ending}")) for ending in ("tif", "png"))
    if not stacks and any(name.startswith("volume") for name in given.only):
        parser.error(f"{given.volumes} holds no .tif files. Give a folder of sharp z-stacks.")
    read = {path: iio.imread(path).astype(np.float32) for path in (*images, *stacks, *flat)}
    material = Material(
        {path.relative_to(given.images): at_unit_contrast(read[path]) for path in images},
        hashes(images, given.images),
        [read[path] for path in stacks],
        {path.name: read[path] for path in flat},
        hashes(stacks + flat, given.volumes),
    )
    torch.set_flush_denormal(True)  # Dark voxels shrink towards 0, where arithmetic is slow.
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        for name in given.only:
            print(name, rebuild(name, material, given.output, given.device, deadline), flush=True)
    except TimeoutError as stop:
        print(stop, "Run this again to go on.")


if __name__ == "__main__":
    main()
