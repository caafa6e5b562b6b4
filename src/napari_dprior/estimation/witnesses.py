"""The two witnesses to a blur: the image's spectrum, and the judge network."""

import torch
from torch import Tensor

from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level
from napari_dprior.estimation.spectrum import Spectrum
from napari_dprior.networks.execution import half_precision
from napari_dprior.networks.judge import describe_kernels

_SIDE = 448
_LEAST_BINS = 28
_AT_ONCE = 2**17
_ROUGH_ERRORS = (0.0, 0.01, 0.05, 0.25)
# Both witnesses are too sure of themselves on specimens unlike any that they know.
JUDGE_TRUST = 0.8
SPECTRUM_TRUST = 0.2
# When this many nats are left that no kernel explains, that trust falls halfway to its least.
UNEXPLAINED = 60.0
LEAST_SPECTRUM_TRUST = 0.06


class Witnesses:
    """Scores ``(count, n, n)`` kernels for one level's planes, in nats."""

    def __init__(self, level: Level, largest: int, scale: float, prior: Prior) -> None:
        """`largest` is the side of the largest kernel whose detail must be resolved.

        A broad kernel was found at a `scale` under 1, and says nothing of finer detail.
        """
        self.observed = level.cropped(largest, _SIDE).observed
        planes = self.observed.values
        self.spectrum = Spectrum(
            planes, level.colour, max(_LEAST_BINS, round(scale * largest)), scale / 2
        )
        self._judge_weight = min(1.0, prior.weight)
        if self._judge_weight:
            self._judge = prior.networks.judge
            with half_precision(planes.device):
                self._image = self._judge.describe_images(planes).mean(0, keepdim=True)

    def testimony(self, kernels: Tensor, rough: bool) -> Tensor:
        """Return ``(2, count)``: the judge's log-likelihoods, and the spectrum's misfits.

        A `rough` kernel was measured pixel by pixel, and is heard at the accuracy that suits it.
        """
        parts = kernels.split(max(1, _AT_ONCE // self.spectrum.bins))
        errors = _ROUGH_ERRORS if rough else (0.0,)
        fits = [torch.cat([self.spectrum.misfits(part, e) for part in parts]) for e in errors]
        misfits = torch.stack(fits).amin(0)
        if not self._judge_weight:
            return torch.stack([torch.zeros_like(misfits), misfits])
        judged = self._judge(self._image, describe_kernels(kernels))[:, 0].sum(0)
        return torch.stack([self._judge_weight * judged, misfits])

    def weights(self, best_misfit: float) -> Tensor:
        """Return the factors that turn testimony into a log-likelihood."""
        left = max(0.0, best_misfit - self.spectrum.misfit_of_noise)
        extra = (SPECTRUM_TRUST - LEAST_SPECTRUM_TRUST) / (1 + left / UNEXPLAINED)
        return self.observed.values.new_tensor([JUDGE_TRUST, -LEAST_SPECTRUM_TRUST - extra])
