"""The classifier's second lesson: one image, restored with the true kernel and with wrong ones."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from napari_dprior.estimation.planes.trial import signal_gain, wiener
from napari_dprior.operators import kernels as kernel_tools
from napari_dprior.operators.fourier import transfer
from napari_dprior.operators.uniform import UniformBlur
from napari_dprior.simulation import planes
from napari_dprior.simulation.corpus import Corpus
from napari_dprior.simulation.kernels import Array, log_uniform
from napari_dprior.simulation.mistakes import aligned, mistaken_pair

_KERNELS = 5
_SIDE, _PATCH, _LONGEST = 108, 72, 51
_MIDDLE = slice((_SIDE - _PATCH) // 2, (_SIDE + _PATCH) // 2)
_INNER = ..., _MIDDLE, _MIDDLE
_ROUND = ("lens", "disc", "Gaussian")
# The ranking decides most under a lens, so it sees more of them than the refiner does.
_KINDS = {kind: share for kind, (share, _) in planes.KINDS.items()} | {"lens": 0.6, "none": 0.14}
# The share of the Wiener filter's own error that the final restoration is taken to leave.
_REMAINING = 0.5


class Rankings:
    """Draws batches of trial restorations."""

    def __init__(self, corpus: Corpus, seed: int, kernels: int) -> None:
        rng, shares = np.random.default_rng(seed), np.array(list(_KINDS.values()))
        kinds = map(str, rng.choice(list(_KINDS), kernels, p=shares / shares.sum()))
        blurs = ((kind, planes.kernel_of_kind(rng, kind, _LONGEST)) for kind in kinds)
        self._corpus, self._blurs = corpus, [blur for blur in blurs if len(blur[1]) < 80]
        self._round = sorted((k for kind, k in self._blurs if kind in _ROUND), key=_log_area)
        self._areas = [_log_area(kernel) for kernel in self._round]

    def trials(self, rng: np.random.Generator, count: int) -> tuple[Tensor, Tensor]:
        """Return ``(count, kernels, 1, h, w)`` restorations, and their squared errors."""
        restored, errors = zip(*(self._of_one_image(rng) for _ in range(count)), strict=True)
        return torch.stack(restored), torch.stack(errors)

    def _of_one_image(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        (kind, true), shape = self._blurs[int(rng.integers(len(self._blurs)))], (_SIDE, _SIDE)
        image = planes.exposed(rng, self._corpus, kind, true, _SIDE, periodic=True)
        guesses = [true, *(self._wrong(rng, kind, true) for _ in range(_KERNELS - 1))]
        otfs = torch.stack([transfer(torch.tensor(k).float(), shape) for k in guesses])[:, None]
        blurs = UniformBlur(aligned(otfs, otfs[:1], _SIDE), shape)
        seen, clean, sharp = (
            torch.tensor(plane - image.seen[_INNER].mean()).float()[None, None]
            for plane in (image.seen, image.clean, image.sharp)
        )
        gain = signal_gain(seen[_INNER], image.noise)
        noise = gain * image.noise * log_uniform(rng, 0.6, 1.3)
        gain = gain * log_uniform(rng, 0.5, 1.6)
        restored, noiseless = (
            wiener(gain * plane, blurs, noise)[_INNER] for plane in (seen, clean)
        )
        # The final restoration removes most noise, so only what the kernel changes counts in full.
        unavoidable = (restored[:1] - gain * sharp[_INNER]).square()
        return restored, (noiseless - noiseless[:1]).square() + _REMAINING * unavoidable

    def _wrong(self, rng: np.random.Generator, kind: str, true: Array) -> Array:
        """Return a kernel that a proposer might offer in place of the true one."""
        draw, moved = rng.random(), kind not in _ROUND
        if len(true) == 1:
            if draw < 0.7:
                return self._round_of_area(rng.uniform(0.8, 4))
            return planes.kernel_of_kind(rng, "drift" if draw < 0.9 else "line", 12)
        if draw < 0.1:
            return np.ones((1, 1), np.float32)
        if draw < (0.27 if moved else 0.62):
            return self._round_of_area(_log_area(true) + rng.normal(-0.15, 0.7))
        if draw < (0.36 if moved else 0.67):  # The half turn has the same power spectrum.
            turned = np.rot90(true, 2 if moved else int(rng.integers(1, 4)))
            return _normalised(turned + true * (rng.random() < 0.4))
        if draw < (0.45 if moved else 0.73):  # The faint parts were lost.
            return _normalised(true * (true >= rng.uniform(0.08, 0.5) * true.max()))
        if draw < (0.55 if moved else 0.78):  # The scene's own softness was taken for blur.
            return ndimage.gaussian_filter(np.pad(true, 5), log_uniform(rng, 0.5, 2))
        if draw < (0.65 if moved else 0.83):  # A pattern of the scene was taken for a ghost.
            padded, step = np.pad(true, 10), rng.integers(-10, 11, 2)
            return _normalised(padded + log_uniform(rng, 0.05, 0.5) * np.roll(padded, step, (0, 1)))
        if draw < 0.93:
            return mistaken_pair(rng, true, rng.uniform(0.7, 2.2))[1]
        factor = log_uniform(rng, 0.6, 1.4)
        size = min(_SIDE - 1, int(factor * len(true)) + 2) | 1
        return kernel_tools.magnified(torch.from_numpy(true), factor, size).numpy()

    def _round_of_area(self, log_area: float) -> Array:
        return self._round[min(int(np.searchsorted(self._areas, log_area)), len(self._round) - 1)]


def _log_area(kernel: Array) -> float:
    return -float(np.log(np.square(kernel).sum()))


def _normalised(kernel: Array) -> Array:
    return np.asarray(kernel / kernel.sum(), np.float32)
