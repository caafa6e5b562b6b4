"""The perceptron that reads the spectrum of an image's noise from the spectra of its blocks.

Noise shows where the blur leaves no signal, and in flat places. So the network sees the spectra of
blocks in groups, from the flattest to the busiest, and continues the noise under the signal.
"""

import torch
from torch import Tensor, nn

from napari_dprior.operators.fourier import power

BLOCK = 32
BINS = BLOCK // 2 + 1
"""Frequencies along each axis, from 0 to Nyquist's."""
_MAX_BLOCKS = 500
# For each side of a block, where its groups part, as shares of the blocks from the flattest on.
_GROUPS = {BLOCK // 2: (0.1, 0.35, 0.7), BLOCK: (0.3,)}
_MIN_BLOCKS = 4
_FEATURES = 5 * (BLOCK // 4 + 1) ** 2 + 2 * BINS**2 + 2
# The squared rounding error of float32 at unit contrast.
_TINY = 1e-13


class NoiseMeter(nn.Module):
    """Maps `describe_blocks` to the noise's spectrum, and to the odds that it was filtered."""

    def __init__(self, width: int = 256) -> None:
        super().__init__()
        self.width = width
        self.first = nn.Linear(_FEATURES, width)
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(3))
        self.out = nn.Linear(width, BINS**2 + 1)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logarithm of ``(batch, BINS, BINS)`` powers, and ``(batch,)`` logits."""
        level = features[:, -1:]
        x = self.first(torch.cat([features[:, :-1], level / 3 + 3], 1))
        for layer in self.hidden:
            x = x + layer(nn.functional.gelu(x))
        out = self.out(nn.functional.gelu(x))
        return (2 * out[:, 1:] + level).unflatten(1, (BINS, BINS)), out[:, 0]


def describe_blocks(plane: Tensor) -> Tensor | None:
    """Describe ``(..., h, w)`` at unit contrast, with NaN for gaps. None if too little is left."""
    maps: list[Tensor] = []
    for side, shares in _GROUPS.items():
        spectra = block_spectra(plane, side)
        spectra = spectra[spectra.flatten(1).mean(1) > _TINY]
        if len(spectra) < _MIN_BLOCKS:
            return None
        logs = (spectra + _TINY).log()[spectra[:, :3, :3].sum((1, 2)).argsort()]
        groups = logs.tensor_split([max(1, round(share * len(logs))) for share in shares])
        flattest, *others = (group.mean(0) for group in groups)
        if not maps:
            level, count = flattest.mean(), logs.new_tensor(len(logs)).log() - 5
            # Noise varies alike from block to block at all frequencies, and a scene does not.
            maps.append(2 * (logs - logs.mean((1, 2), True)).std(0) - 2)
        maps += [(flattest - level) / 3, *((other - flattest) / 2 for other in others)]
    return torch.cat([one.flatten() for one in (*maps, count, level)])


def block_spectra(plane: Tensor, side: int) -> Tensor:
    """Return the power of overlapping blocks (Welch 1967), scaled to a white noise's variance."""
    if min(plane.shape[-2:]) < side:
        return plane.new_zeros((0, side // 2 + 1, side // 2 + 1))
    step = max(side // 2, round((plane.numel() / _MAX_BLOCKS) ** 0.5))
    blocks = plane.unfold(-2, side, step).unfold(-2, side, step).reshape(-1, side, side)
    line = (torch.pi * (torch.arange(side, device=plane.device) + 0.5) / side).sin().square()
    window = line[:, None] * line
    means = (blocks * window).sum((1, 2), True) / window.sum()
    spectra = power(torch.fft.rfft2((blocks - means) * (window / window.norm())))
    spectra = (spectra + spectra.flip(1).roll(1, 1))[:, : side // 2 + 1] / 2
    return spectra[means.flatten().isfinite()]
