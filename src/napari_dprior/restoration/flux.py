"""Keep the light where the data puts it, whatever the network did."""

import torch
from torch import Tensor

from napari_dprior.operators.fourier import laplacian
from napari_dprior.operators.protocol import PlaneOperator
from napari_dprior.sensor.observation import Observation

# The square of the length, in pixels, beyond which the data alone decides.
_DAMPING = 300
_SHARING_RADII = (1, 2, 2, 4, 4, 8)
_PROPORTIONAL_RADII = (8, 16, 32)


def refitted(latent: Tensor, observed: Observation, blur: PlaneOperator) -> Tensor:
    """Fit the broadest scales to the data again."""
    damping = _DAMPING * laplacian(blur.tile_shape, latent.device)
    # One step falls short by the share of the periodic frame that was not measured.
    for _ in range(3):
        latent = latent + blur.correction(observed.residual(blur.forward(latent)), damping)
    return latent


def raised_to(latent: Tensor, floor: Tensor) -> Tensor:
    """Raise values to the floor with light from their neighbours, which keeps the sum."""
    if not (latent < floor).any():
        return latent
    for radius in _SHARING_RADII:
        deficit = (floor - latent).clamp_(min=0)
        latent = latent + deficit - _shared(deficit, radius)
    # An empty background has no light to give, so the rest is taken in proportion to the light.
    for radius in _PROPORTIONAL_RADII:
        deficit, light = (floor - latent).clamp_(min=0), (latent - floor).clamp_(min=0)
        nearby = _shared(light, radius)
        rate = deficit / nearby.maximum(_shared(deficit, radius)).clamp_(min=1e-12)
        latent = latent + rate * nearby - light * _shared(rate, radius)
    deficit, light = (floor - latent).clamp_(min=0), (latent - floor).clamp_(min=0)
    rest = (deficit.sum() / light.nan_to_num(posinf=0).sum().clamp(min=1e-12)).clamp(max=1)
    return latent.maximum(floor) - rest * light.nan_to_num(posinf=0)


def _shared(image: Tensor, radius: int) -> Tensor:
    """Return the mean over a square. A mirrored border keeps the sum; a repeated one does not."""
    for axis in (-2, -1):
        length = image.shape[axis]
        places = torch.arange(-radius, length + radius, device=image.device) % (2 * length)
        mirrored = image.index_select(axis, places.minimum(2 * length - 1 - places))
        image = mirrored.unfold(axis, 2 * radius + 1, 1).mean(-1)
    return image
