"""A folder of test cases: reading one, and making a small one.

`cases.csv` has the columns blurred, sharp, kernel (paths; kernel is a .npy file or empty),
kernel_size, peak (the white level) and fit_gain (1 if the two exposures differ).
"""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import signal
from skimage import data

from napari_dprior.simulation.kernels import random_kernel


@dataclass(frozen=True)
class Case:
    """A blurred image and its truth."""

    name: str
    blurred: np.ndarray
    sharp: np.ndarray
    kernel: np.ndarray | None
    kernel_size: int
    peak: float
    fit_gain: bool

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.blurred.ndim == 3 else None


def load(folder: Path, every: int = 1) -> Iterator[Case]:
    """Yield the cases of a folder, or one in `every` of them."""
    with (folder / "cases.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    for row in rows[::every]:
        blurred, sharp = (iio.imread(folder / row[column]) for column in ("blurred", "sharp"))
        yield Case(
            Path(row["blurred"]).stem,
            *(image[..., :3] if image.ndim == 3 else image for image in (blurred, sharp)),
            np.load(folder / row["kernel"]) if row["kernel"] else None,
            int(row["kernel_size"]),
            float(row["peak"]),
            row["fit_gain"] == "1",
        )


def synthesise(folder: Path, count: int) -> None:
    """Blur crops of scikit-image's samples, on which nothing was trained or tuned."""
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    names = [
        "camera",
        "coins",
        "immunohistochemistry",
        "astronaut",
        "coffee",
        "chelsea",
        "brick",
        "rocket",
    ]
    rows = [["blurred", "sharp", "kernel", "kernel_size", "peak", "fit_gain"]]
    for number in range(count):
        scene = np.atleast_3d(getattr(data, names[number % len(names)])()).mean(-1) / 255
        kernel = random_kernel(rng, int(rng.integers(9, 26)) | 1)
        half = len(kernel) // 2
        blurred = signal.fftconvolve(scene, kernel, "valid")
        top, left = (rng.integers(side - 240) for side in blurred.shape)
        crop = np.s_[top : top + 240, left : left + 240]
        noisy = blurred[crop] + rng.normal(0, rng.uniform(0.003, 0.012), (240, 240))
        files = [f"{number}_blurred.png", f"{number}_sharp.png", f"{number}_kernel.npy"]
        for name, image in zip(files, (noisy, scene[half:, half:][crop]), strict=False):
            iio.imwrite(folder / name, np.round(image.clip(0, 1) * 65535).astype(np.uint16))
        np.save(folder / files[2], kernel)
        rows.append([*files, "31", "65535", "0"])
    with (folder / "cases.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
