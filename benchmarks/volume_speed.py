"""Time 3D deconvolution, and measure its memory.

Each job runs in a process of its own. Run nothing else meanwhile. Needs Linux.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import peers
import precision
import tifffile
import torch

import napari_dprior

OPTICS = {"na": 1.4, "wavelength": 0.52, "pixel_size": 0.065, "z_step": 0.2}
IN_WATER = OPTICS | {"sample_index": 1.33}
DEFAULT = [f"{job} 48x512x512" for job in ("fft", "psf", "classic", "optics", "nothing")]
PSF_SHAPE, DEPTHS = (49, 65, 65), (2, 4.5, 7, 9.5, 12)
PATIENCE = 12


def write_inputs(folder: Path) -> None:
    """Write microtubules under a widefield lens, which every job tiles to its size, and PSFs."""
    from napari_dprior.simulation import detectors, phantoms
    from napari_dprior.simulation.phantoms import Grid

    psf = napari_dprior.psf_from_optics(OPTICS, shape=PSF_SHAPE)
    light = detectors.light_from(phantoms.microtubules(Grid((64, 256, 256), z_step=3), 120), psf)
    stack = detectors.camera_counts(np.random.default_rng(0), 2000 * light / light.max())
    deeper = [napari_dprior.psf_from_optics(IN_WATER, shape=PSF_SHAPE, depth=d) for d in DEPTHS]
    for name, array in {"stack": np.uint16(stack), "psf": psf, "psfs": np.stack(deeper)}.items():
        tifffile.imwrite(folder / f"{name}.tif", array)


def tiled(folder: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Return the middle of the stack, mirrored out to any shape."""
    stack = tifffile.imread(folder / "stack.tif")
    sides = list(zip(stack.shape, shape, strict=True))
    middle = stack[tuple(slice(max(0, have - want) // 2, None) for have, want in sides)]
    middle = middle[tuple(map(slice, shape))]
    return np.pad(middle, [(0, max(0, want - have)) for have, want in sides], "symmetric")


def jobs_for(stack: np.ndarray, folder: Path) -> dict[str, Callable[[], object]]:
    """Return what can be timed."""
    psf, psfs = (tifffile.imread(folder / f"{name}.tif") for name in ("psf", "psfs"))
    planes = np.linspace(0, len(stack) - 1, len(psfs)).tolist()
    deblur, deconvolve = napari_dprior.deblur, napari_dprior.deconvolve
    return {
        "fft": lambda: torch.fft.irfftn(torch.fft.rfftn(torch.from_numpy(np.float32(stack)))),
        "psf": lambda: deconvolve(stack, psf, z_axis=0),
        "classic": lambda: deconvolve(stack, psf, z_axis=0, restoration="classic"),
        "depth": lambda: deconvolve(
            stack, napari_dprior.PsfByDepth(psfs=psfs, planes=planes), z_axis=0
        ),
        "optics": lambda: deblur(stack, z_axis=0, optics=OPTICS),
        "nothing": lambda: deblur(stack, z_axis=0),
        "redlionfish": lambda: peers.redlionfish(stack, psf),
        "wiener-butterworth": lambda: peers.wiener_butterworth(stack, psf),
        "ci-deconvolve": lambda: peers.ci_deconvolve(stack, psf),
    }


def file_to_file(folder: Path, shape: tuple[int, ...]) -> Callable[[], object]:
    """Return a job for the command's own code, with the PSF given."""
    from napari_dprior.cli.main import main

    path = folder / "large.tif"
    tifffile.imwrite(path, tiled(folder, shape), imagej=True, metadata={"axes": "ZYX"})
    flags = ["-o", str(folder / "out"), "--3d", "--kernel", str(folder / "psf.tif"), "--overwrite"]

    def job() -> None:
        if main(["deblur", str(path), *flags]):
            raise SystemExit("The run failed.")

    return job


def timed(job: str, folder: Path) -> str:
    """Return the seconds, as a median of as many runs as fit in `PATIENCE`, and the peak memory."""
    name, size = job.split()
    shape = tuple(map(int, size.split("x")))
    jobs_for(tiled(folder, (16, 64, 64)), folder)["psf"]()  # Loads the networks.
    if name == "file":
        run = file_to_file(folder, shape)
    else:
        run = jobs_for(tiled(folder, shape), folder)[name]
    times: list[float] = []
    while sum(times) < PATIENCE:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    # getrusage would also count the peak of the process that started this one.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return f"{np.median(times):.3g} s, peak memory {peak:.1f} GB"


def main() -> None:
    """Print a line for each job."""
    parser = argparse.ArgumentParser(description=__doc__)
    names = "depth, file, redlionfish, wiener-butterworth and ci-deconvolve"
    parser.add_argument("jobs", nargs="*", default=DEFAULT, help=f"{DEFAULT}; also {names}")
    parser.add_argument("--beside", metavar="SRC", help="also time the package in this folder")
    parser.add_argument("--inputs", type=Path, help=argparse.SUPPRESS)
    precision.add_flag(parser)
    given = parser.parse_args()
    if given.inputs:
        if given.no_bfloat16:
            precision.hide_bfloat16()
        print(timed(given.jobs[0], given.inputs), flush=True)
        return
    versions = {"": {}} | ({", beside": {"PYTHONPATH": given.beside}} if given.beside else {})
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(Path(folder))
        flags = ["--inputs", folder, *["--no-bfloat16"] * given.no_bfloat16]
        for job in given.jobs:
            for label, settings in versions.items():
                print(f"{job}{label}: ", end="", flush=True)
                command = [sys.executable, __file__, job, *flags]
                subprocess.run(command, env=os.environ | settings, check=True)


if __name__ == "__main__":
    main()
