"""Time `deblur` against scikit-image's non-blind Richardson-Lucy, and measure its memory.

Each job runs in a process of its own. Run nothing else meanwhile. Needs Linux or macOS.
"""

import argparse
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import numpy as np
import precision
from scipy import signal
from skimage import data, restoration

from napari_dprior import deblur
from napari_dprior.simulation.kernels import motion_kernel

KERNEL = motion_kernel(np.random.default_rng(0), 23)
QUICK = ["image 255", "image 800", "image 2530", "stack 8", "nonuniform 800", "widget 0"]
LARGE = ["planes 10", "planes 100", "zarr 16384"]


def blurred(side: int) -> np.ndarray:
    """Return a shaken, noisy photograph, mirrored out to any size."""
    scene = np.pad(data.camera()[60:, 120:] / np.float32(255), (0, side + len(KERNEL)), "symmetric")
    image = signal.oaconvolve(scene, KERNEL, "valid")[:side, :side]
    return image + 0.005 * np.random.default_rng(0).standard_normal(image.shape, np.float32)


def seconds(job: Callable[[], object], repeats: int = 3) -> float:
    """Return the median time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def image(side: int) -> str:
    """Time one plane, with the size given and not."""
    pixels, psf = blurred(side), np.full((31, 31), 31**-2, np.float32)
    deblur(blurred(255))
    given = seconds(lambda: deblur(pixels, kernel_size=31), 3 if side < 1000 else 1)
    if side >= 1000:
        return f"size given {given:.2f} s"
    baseline = seconds(lambda: restoration.richardson_lucy(pixels, psf, num_iter=50))
    auto = seconds(lambda: deblur(pixels))
    return (
        f"baseline {baseline:.2f} s, size given {given:.2f} s ({given / baseline:.1f} x baseline), "
        f"auto {auto:.2f} s ({auto / given:.1f} x given)"
    )


def stack(count: int) -> str:
    """Time a stack of 256 px planes, and its planes one by one."""
    strip = blurred(256 + 32 * count)
    planes = np.stack([strip[:256, 32 * n : 32 * n + 256] for n in range(count)])
    deblur(blurred(255))
    apart = seconds(lambda: [deblur(plane) for plane in planes], 1)
    together = seconds(lambda: deblur(planes), 1)
    return f"one by one {apart:.1f} s, together {together:.1f} s ({together / apart:.2f} x)"


def nonuniform(side: int) -> str:
    """Time both modes on a plane whose blur varies."""
    from napari_dprior.viewer.samples import rotation

    pixels = rotation(side)[0][0]
    deblur(blurred(255))
    uniform, shake = (
        seconds(lambda m=m: deblur(pixels, mode=m, force=True), 1)
        for m in ("uniform", "nonuniform")
    )
    return f"uniform {uniform:.2f} s, non-uniform {shake:.2f} s ({shake / uniform:.1f} x)"


def widget(_: int) -> str:
    """Time the widget's opening in a running viewer. Needs a screen."""
    import napari

    window = napari.Viewer().window
    taken = seconds(lambda: window.add_plugin_dock_widget("napari-dprior", "Deblur"), 1)
    return f"{taken:.2f} s, torch imported: {'torch' in sys.modules}"


def streamed(repeats: tuple[int, ...], side: int, *flags: str) -> str:
    """Take a uint16 zarr to zarr with the command line's code."""
    from napari_dprior.cli.main import main

    tile = da.from_array(np.uint16(4000 * blurred(side).clip(0)))
    with tempfile.TemporaryDirectory() as folder:
        source = str(Path(folder, "in.zarr"))
        da.tile(tile, repeats).to_zarr(source)
        start = time.perf_counter()
        if main(["deblur", source, "-o", folder, *flags]):
            raise SystemExit("The run failed.")
        return f"{time.perf_counter() - start:.0f} s"


JOBS = {
    "image": image,
    "stack": stack,
    "nonuniform": nonuniform,
    "widget": widget,
    "planes": lambda count: streamed((count, 1, 1), 512, "--shared-kernel"),
    "zarr": lambda side: streamed((side // 1024,) * 2, 1024),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=QUICK, help=f"default: {QUICK}; also {LARGE}")
    precision.add_flag(parser)
    arguments = parser.parse_args()
    jobs, flags = arguments.jobs, ["--no-bfloat16"] * arguments.no_bfloat16
    if len(jobs) > 1:
        for job in jobs:
            subprocess.run([sys.executable, __file__, job, *flags], check=True)
    else:
        name, size = jobs[0].split()
        if flags and name != "widget":
            precision.hide_bfloat16()
        outcome = JOBS[name](int(size))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e9 / 1024
        )
        print(f"{jobs[0]}: {outcome}, peak memory {peak:.2f} GB")
