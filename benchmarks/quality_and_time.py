"""Plot quality against time in 3D, given the PSF, beside the peers that are installed.

The folder is laid out as `stacks.py` writes it. Run nothing else meanwhile.
"""

import argparse
import contextlib
import csv
import functools
import time
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import peers
import precision
import tifffile
from matplotlib.ticker import LogLocator

from napari_dprior import deconvolve

Method = Callable[[np.ndarray, np.ndarray], np.ndarray]
CURVES: dict[str, dict[str, Method]] = {
    "napari-dprior": {
        name: functools.partial(deconvolve, z_axis=0, restoration=name)
        for name in ("learned", "classic")
    },
    "cubic, Wiener-Butterworth": {
        f"{n}": functools.partial(peers.wiener_butterworth, iterations=n) for n in (1, 2, 5, 20)
    },
    "RedLionfish": {f"{n}": functools.partial(peers.redlionfish, iterations=n) for n in (20, 100)},
}


def psnr(found: np.ndarray, sharp: np.ndarray) -> float:
    """Return the PSNR inside a border, with gain and offset fitted."""
    x, truth = (np.float64(volume[4:-4, 6:-6, 6:-6]).ravel() for volume in (found, sharp))
    error = truth.var() * (1 - np.corrcoef(x, truth)[0, 1] ** 2)
    return float(10 * np.log10(np.percentile(sharp, 99.99) ** 2 / error))


def measure(method: Method, cases: list[list[np.ndarray]]) -> tuple[float, float]:
    """Return the mean seconds and the mean PSNR."""
    method(*cases[0][:2])
    start = time.perf_counter()
    found = [method(stack, psf) for stack, psf, _ in cases]
    seconds = (time.perf_counter() - start) / len(cases)
    return seconds, np.mean([psnr(x, case[2]) for x, case in zip(found, cases, strict=True)])


def main() -> None:
    """Print each point, and draw them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take one case in so many")
    given = parser.parse_args()
    precision.hide_bfloat16()
    with (given.folder / "cases.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))[:: given.every]
    parts = ("blurred", "psf", "sharp")
    cases = [[tifffile.imread(given.folder / row[part]) for part in parts] for row in rows]
    _, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for label, methods in CURVES.items():
        with contextlib.suppress(ImportError):
            points = {name: measure(method, cases) for name, method in methods.items()}
            print(label, {name: np.round(point, 2).tolist() for name, point in points.items()})
            axes.plot(*zip(*points.values(), strict=True), "o:", label=label)
            for name, point in points.items():
                axes.annotate(name, point, (5, -10), textcoords="offset points")
    axes.set(xscale="log", xlabel="seconds for a stack", ylabel="PSNR, dB")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    axes.minorticks_off()
    axes.margins(0.16)
    axes.legend()
    plt.savefig(given.picture, dpi=110)


if __name__ == "__main__":
    main()
