"""Whether an image was blurred before its values were coded with a gamma."""

import torch
from torch import Tensor

from napari_dprior.estimation.planes.reduction import informative
from napari_dprior.operators.fourier import irfft, laplacian, rfft, transfer
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.restoration.stages import first_guess, total_variation
from napari_dprior.sensor.observation import Observation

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
    seen = informative(whole, max(_SIDE, 3 * len(kernel)))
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
