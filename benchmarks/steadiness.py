"""Count the cases whose result changes when the image is flipped, transposed or cropped."""

import argparse
import dataclasses
from pathlib import Path

import cases
import numpy as np
from metrics import psnr

from napari_dprior import deblur

VIEWS = (lambda x: x, lambda x: x[:, ::-1], lambda x: x.swapaxes(0, 1), lambda x: x[1:, 1:])


def largest_change(case: cases.Case) -> float:
    """Return how many decibels the gain of any other view differs from the image's own."""
    gains = []
    for view in VIEWS:
        seen = dataclasses.replace(case, blurred=view(case.blurred), sharp=view(case.sharp))
        latent = deblur(seen.blurred, channel_axis=seen.channel_axis).latent
        gains.append(psnr(latent, seen) - psnr(seen.blurred, seen))
    return float(np.abs(np.subtract(gains, gains[0])).max())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    for folder in parser.parse_args().folders:
        changes = np.array([largest_change(case) for case in cases.load(folder, 1)])
        over = ", ".join(f"{(changes > limit).sum()} by over {limit} dB" for limit in (1, 3))
        print(f"{folder.name}: of {len(changes)} cases, {over}", flush=True)
