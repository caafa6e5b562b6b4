"""What sets a photograph apart from a camera's counts: its lights, and its gamma."""

import numpy as np
import torch

from napari_dprior.estimation import coding, streaks
from napari_dprior.estimation.request import Lights
from napari_dprior.images.calibration import Calibration
from napari_dprior.images.stack import Pixels

# Simulated linear images, compressed, stay under this; most photographs come near 1.
_GAMMA_SHARE = 0.6


def streaks_in(pixels: Pixels, calibration: Calibration) -> streaks.Streaks | None:
    """Return the streaks of a plane that was compressed, or whose highlights are clipped."""
    if (white := calibration.white) is None:
        return None
    gamma = coding.CAMERA_GAMMA if calibration.compression else 1
    return streaks.find(calibration.colours(pixels) / white, gamma)


def lights(
    pixels: Pixels, calibration: Calibration, found: streaks.Streaks, device: torch.device
) -> Lights:
    """Return streaks with the scene that they leave, measured afresh at its own contrast."""
    scene = None
    if found.kernel is not None:
        unlit = np.where(found.covered, np.nan, pixels)
        scene = calibration.again(unlit, device).level(unlit, device)
    return Lights(found, scene, calibration.compression is not None)


def gamma_of(pixels: Pixels, calibration: Calibration, kernel: torch.Tensor, lit: bool) -> float:
    """Return 1 unless the plane was a JPEG and its blur shows a camera's gamma.

    A JPEG that is `lit`, by streaks, is a photograph, and their clipping would spoil the test.
    """
    if calibration.compression is None:
        return 1.0
    if lit:
        return coding.CAMERA_GAMMA
    if kernel.ndim > 2:  # The middle of the image, with its own kernel.
        kernel = kernel[len(kernel) // 2, kernel.shape[1] // 2]
        pixels = pixels[:, *(slice(side // 4, -side // 4) for side in pixels.shape[1:])]
    codes = np.nan_to_num(calibration.colours(pixels).mean(0) / calibration.compression.white)
    share = coding.share_of_gamma(torch.from_numpy(codes).float()[None, None], kernel)
    return coding.CAMERA_GAMMA if share > _GAMMA_SHARE else 1.0
