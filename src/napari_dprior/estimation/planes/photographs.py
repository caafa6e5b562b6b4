"""What sets a photograph apart from a camera's counts: its lights, gamma and edges."""

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Pixels
from napari_dprior.estimation.estimate import Estimate
from napari_dprior.estimation.planes import streaks
from napari_dprior.estimation.planes.levels import Level, finest_level, most_informative_crop
from napari_dprior.operators.fourier import irfft, laplacian, rfft, transfer
from napari_dprior.operators.planes import UniformBlur
from napari_dprior.restoration.stages import first_guess, total_variation
from napari_dprior.sensor import filters
from napari_dprior.sensor.calibration import Calibration
from napari_dprior.sensor.observation import Observation

# Simulated linear images, compressed, stay under this; most photographs come near 1.
_GAMMA_SHARE = 0.6
# In pixels: how far a camera's processing moves an edge from where the kernel would put it.
_EDGE_ERROR = 0.15
_CODES = 256


def streaks_in(pixels: Pixels, calibration: Calibration) -> streaks.Streaks | None:
    """Return the streaks of a plane that was compressed, or whose highlights are clipped."""
    if (white := calibration.white) is None:
        return None
    gamma = CAMERA_GAMMA if calibration.compression else 1
    return streaks.find(calibration.colours(pixels) / white, gamma)


def without_lights(
    pixels: Pixels, calibration: Calibration, found: streaks.Streaks, device: torch.device
) -> Level | None:
    """Return the scene that streaks leave, measured afresh at its own contrast."""
    unlit = np.where(found.covered, np.nan, pixels)
    return finest_level(calibration.again(unlit, device), unlit, device)


def gamma_of(pixels: Pixels, calibration: Calibration, kernel: torch.Tensor, lit: bool) -> float:
    """Return 1 unless the plane was a JPEG and its blur shows a camera's gamma.

    A JPEG that is `lit`, by streaks, is a photograph, and their clipping would spoil the test.
    """
    if calibration.compression is None:
        return 1.0
    if lit:
        return CAMERA_GAMMA
    return CAMERA_GAMMA if _gamma_share(pixels, calibration, kernel) > _GAMMA_SHARE else 1.0


def edge_error(pixels: Pixels, calibration: Calibration, found: Estimate) -> float:
    """Return how far sharpening, a tone curve and resizing may have moved the edges, in pixels.

    Without JPEG's lattice, a smear that shows a gamma in 8-bit values is too weak a sign to
    decode them, but enough to weight their edges less.
    """
    if found.gamma != 1:
        return _EDGE_ERROR
    if found.kernel is None or not found.blur.is_motion:
        return 0.0
    values = calibration.colours(pixels)[0]
    if len(np.unique(values[np.isfinite(values)])) > _CODES:
        return 0.0
    share = _gamma_share(pixels, calibration, found.kernel)
    return float(np.interp(share, (_GAMMA_SHARE, 1), (0, _EDGE_ERROR)))


def _gamma_share(pixels: Pixels, calibration: Calibration, kernel: torch.Tensor) -> float:
    if kernel.ndim > 2:  # The middle of the image, with its own kernel.
        kernel = kernel[len(kernel) // 2, kernel.shape[1] // 2]
        pixels = pixels[:, *(slice(side // 4, -side // 4) for side in pixels.shape[1:])]
    grey = torch.from_numpy(calibration.colours(pixels).mean(0))[None, None]
    known = grey.isfinite()
    white = calibration.white or torch.where(known, grey, 0).max().item()
    if white <= 0:
        return 0.0
    return share_of_gamma(filters.filled((grey / white).float(), known), kernel)


CAMERA_GAMMA = 2.2
_SIDE = 384
_CLIPPED = 0.96
_TOE = 0.02
_SMOOTHING, _WHITENING = 0.004, 0.01


def share_of_gamma(codes: Tensor, kernel: Tensor) -> float:
    """Return about 1 if ``(1, 1, h, w)`` codes, with white at 1, have a camera's gamma, else 0.

    Blur in linear light spreads the bright side of each edge further than blur of the codes.
    That excess is predicted from a restoration, and the image is regressed on it, mostly at the
    frequencies that the kernel stops. An image of little contrast gives less than it should.
    """
    whole = Observation(codes, (codes < _CLIPPED).float(), torch.ones_like(codes))
    seen = most_informative_crop(whole, max(_SIDE, 3 * len(kernel)))
    margin = min(len(kernel) // 2, min(seen.shape) // 4)
    rows, columns = (slice(margin, side - margin) for side in seen.shape)
    observed = seen.periodic(len(kernel))
    blur = UniformBlur(transfer(kernel, observed.shape), observed.shape)
    weight = _SMOOTHING * seen.values.std() + 1e-6
    sharp = total_variation(observed, blur, first_guess(observed, blur), weight, 15)
    sharp = sharp.clamp(min=0) + _TOE
    excess = blur.forward(sharp**CAMERA_GAMMA).clamp(min=1e-6) ** (1 / CAMERA_GAMMA)
    excess -= blur.forward(sharp)
    smoothness = laplacian(observed.shape, codes.device)
    whitening = (smoothness / (blur.power + _WHITENING * smoothness + 1e-4)).sqrt()
    image, excess = (
        irfft(rfft(t) * whitening, observed.shape)[..., rows, columns]
        for t in (observed.values, excess)
    )
    return float((image * excess).sum() / (excess.square().sum() + 1e-12))
