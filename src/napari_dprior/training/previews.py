"""Quick estimates of the sharp image, one for each kernel, for the classifier to rank."""

from torch import Tensor

from napari_dprior.operators.fourier import laplacian, shape_of
from napari_dprior.operators.protocol import PlaneOperator

SPREAD = 0.25
"""The standard deviation that the signal is scaled to."""

LEAST_ERROR = 1e-3 * SPREAD**2
"""No restoration gets its mean squared error under this."""


def signal_gain(planes: Tensor, noise: float) -> Tensor:
    """Return the factor that gives the planes' signal a deviation of `SPREAD`."""
    return SPREAD / (planes.var() - noise**2).clamp(min=0.1 * noise**2 + 1e-8).sqrt()


def previews(values: Tensor, blur: PlaneOperator, noise: Tensor | float) -> Tensor:
    """Apply a Wiener filter to periodic planes."""
    damping = (6e-4 + 4 * (noise / SPREAD) ** 2) * laplacian(shape_of(values), values.device)
    return blur.correction(values, damping)
