"""How well a plane's blur is told from one that was found in other planes."""

import argparse

import numpy as np
import torch
from scipy import signal

from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation.estimate import Conditions
from napari_dprior.estimation.planes import estimator
from napari_dprior.networks.weight_files import Networks
from napari_dprior.options import Options
from napari_dprior.progress import Monitor
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.simulation import blurs, phantoms
from napari_dprior.simulation.kernels import line_kernel, log_uniform
from napari_dprior.simulation.phantoms import Grid

SIDE, CPU = 160, torch.device("cpu")


def plane(rng: np.random.Generator, kernel: np.ndarray) -> Sample:
    """Return a drawn specimen of any kind, at 15 to 3,000 photons."""
    draw = (phantoms.phantom, phantoms.phantom, phantoms.colony, phantoms.speckled_cell)[
        rng.integers(4)
    ]
    light = signal.fftconvolve(draw(rng, Grid((SIDE + 60,) * 2)), kernel / kernel.sum(), "same")[
        30:-30, 30:-30
    ]
    light = log_uniform(rng, 15, 3000) * (light.clip(0) / np.percentile(light, 99.8) + 0.03)
    values = (rng.poisson(light) + rng.normal(100, 1.5, light.shape))[None]
    whole = (slice(0, SIDE),) * 2
    return Sample(values, whole, whole, calibration=Calibration.measure(values, False, CPU))


def main() -> None:
    """Print the share of planes that would get their own kernel."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=60)
    networks, conditions = Networks(CPU), Conditions(Options(), (SIDE, SIDE), None, True)
    own: dict[str, list[bool]] = {}
    for number in range(parser.parse_args().experiments):
        rng = np.random.default_rng([11, number])
        lens = np.array([log_uniform(rng, 0.2, 0.6), *rng.normal(0, 0.12, 6)])
        usual = blurs.lens_kernel(lens, 31)
        defocused = blurs.lens_kernel(lens + np.eye(7)[1] * rng.uniform(1, 2), 41)
        pool = [plane(rng, usual) for _ in range(3)]
        shared = estimator.estimate_kernel(pool, conditions, networks, Monitor())
        others = {
            "alike": usual,
            "alike, again": usual,
            "defocused": defocused,
            "drifted": signal.convolve(usual, line_kernel(rng, int(rng.integers(7, 16)) | 1)),
            "shaken": signal.convolve(usual, blurs.shake(rng, 25).kernel),
            "unblurred": np.ones((1, 1)),
        }
        for name, kernel in others.items():
            fits = estimator.kernel_fits(
                plane(rng, kernel), shared, conditions, networks, Monitor()
            )
            own.setdefault(name.partition(",")[0], []).append(not fits)
    for name, flags in own.items():
        print(f"{name:10} {np.mean(flags):4.0%} of {len(flags)}")


if __name__ == "__main__":
    main()
