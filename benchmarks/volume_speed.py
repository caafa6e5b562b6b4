"""Time 3D deconvolution beside RedLionfish's CPU path, or measure a large stack's memory."""

import argparse
import resource
import time

import numpy as np
import precision

from napari_dprior import deblur, deconvolve
from napari_dprior.psf import zernike
from napari_dprior.psf.microscope import Microscope
from napari_dprior.simulation import cell, detectors
from napari_dprior.simulation.grid import Grid

LENS = Microscope("widefield", 0.35, 0.36, 0.92, aberrations=zernike.terms(spherical=0.4))
ROUNDS = 5
OPTICS = {"na": 1.4, "wavelength": 0.52, "pixel_size": 0.065, "z_step": 0.2}


def main() -> None:
    """Print the median seconds of each job, warm."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="64 x 1024 x 1024, blind, for memory")
    precision.add_flag(parser)
    arguments = parser.parse_args()
    if arguments.no_bfloat16:
        precision.hide_bfloat16()
    large = arguments.large
    psf = LENS.psf((49, 65, 65)).numpy()
    specimen = cell.microtubules(Grid((64 if large else 44, 128, 128), z_step=3), 40)
    light = detectors.light_from(specimen, psf)
    stack = detectors.camera_counts(np.random.default_rng(0), 2000 * light / light.max())
    stack = np.tile(stack, (1, 8, 8) if large else 1)
    jobs = {"nothing given": lambda: deblur(stack, z_axis=0)}
    if not large:
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays

        deconvolve(stack, psf, z_axis=0)
        jobs |= {
            "the optics": lambda: deblur(stack, z_axis=0, optics=OPTICS),
            "the PSF": lambda: deconvolve(stack, psf, z_axis=0),
            "the PSF, classic": lambda: deconvolve(stack, psf, z_axis=0, restoration="classic"),
            "RedLionfish, 100 iterations": lambda: doRLDeconvolutionFromNpArrays(
                stack, psf, niter=100, method="cpu"
            ),
        }
    seconds = {name: [] for name in jobs}
    for _ in range(1 if large else ROUNDS):  # In turns, since a machine's speed wanders.
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    for name, times in seconds.items():
        print(f"{name}: {np.median(times):.2f} s")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB")


if __name__ == "__main__":
    main()
