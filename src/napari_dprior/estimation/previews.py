"""Quick estimates of the sharp image, one for each kernel, for the classifier to rank."""

from torch import Tensor

from napari_dprior.blur.fourier import laplacian
from napari_dprior.blur.protocol import Blur
from napari_dprior.sensor.canvas import Canvas

SPREAD = 0.25
"""The standard deviation that the signal is scaled to."""

LEAST_ERROR = 1e-3 * SPREAD**2
"""No restoration gets its mean squared error under this."""


def signal_gain(planes: Tensor, noise: float) -> Tensor:
    """Return the factor that gives the planes' signal a deviation of `SPREAD`."""
    return SPREAD / (planes.var() - noise**2).clamp(min=0.1 * noise**2 + 1e-8).sqrt()


def previews(canvas: Canvas, blur: Blur, noise: Tensor | float, steps: int) -> Tensor:
    """Apply a Wiener filter; further `steps` fill in the canvas's unknown pixels first."""
    damping = (6e-4 + 4 * (noise / SPREAD) ** 2) * laplacian(canvas.shape, canvas.values.device)
    values = canvas.values
    for _ in range(steps - 1):
        reblurred = blur.forward(blur.correction(values, damping + 0.02 * damping / damping.max()))
        values = reblurred + canvas.residual(reblurred)
    return blur.correction(values, damping)
