"""How likely the blurred planes are under each kernel, without restoring them."""

from torch import Tensor

from napari_dprior.estimation.planes.pyramid import Level
from napari_dprior.estimation.planes.spectrum import Spectrum
from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.judge import Judge, describe_kernels

USUAL_SIZE = 32
"""Most kernels span no more. A larger one needs a finer spectrum and larger trials."""
_SIDE, _MOST_BINS = 448, 64


class Likelihood:
    """The power spectrum's term and the judge network's, for ``(count, n, n)`` kernels."""

    def __init__(self, level: Level, size: int, judge: Judge) -> None:
        planes, self._judge = level.cropped(size, _SIDE).observed.values, judge
        bins = min(round(7 / 8 * max(size, USUAL_SIZE)), _MOST_BINS)
        self.spectrum = Spectrum(planes, level.colour, bins)
        with half_precision(planes.device):
            self._image = judge.describe_images(planes).mean(0, keepdim=True)

    def judged(self, kernels: Tensor) -> Tensor:
        """Return ``(2, count)`` log-likelihoods: of the radial profile, and of the shape."""
        return self._judge(self._image, describe_kernels(kernels))[:, 0]
