"""Muon for inner filters and large matrices, which it trains faster, and Adam for the rest."""

from typing import Any

import torch
from torch import Tensor

from napari_dprior.networks import weight_files

_MOMENTUM = 0.95
_WEIGHT_DECAY = 0.02
# Of the polynomial that pushes singular values to 1, after Jordan et al. (2024).
_COEFFICIENTS = (3.4445, -4.775, 2.0315)


class Optimiser:
    """Updates all the parameters of a network."""

    def __init__(self, network: weight_files.AnyNetwork) -> None:
        parameters = list(weight_files.channels_last(network).parameters())
        inner = [p.ndim > 1 and min(p.shape[:2]) > (4 if p.ndim >= 4 else 32) for p in parameters]
        self._filters = [p for p, chosen in zip(parameters, inner, strict=True) if chosen]
        # Muon takes matrices; these share their memory with the filters.
        self._matrices = [p.detach().movedim(1, -1).view(len(p), -1) for p in self._filters]
        rest = [p for p, chosen in zip(parameters, inner, strict=True) if not chosen]
        # A recorded graph reads the rate from the device.
        self.rate, on_gpu = rest[0].new_zeros(()), rest[0].is_cuda
        adam = torch.optim.Adam(rest, self.rate, (0.9, 0.99), capturable=on_gpu)
        self.parts: list[torch.optim.Optimizer] = [adam]
        if self._matrices:
            self.parts.append(_Muon(self._matrices, {"lr": 0.0}))

    def step(self) -> None:
        for matrix, filters in zip(self._matrices, self._filters, strict=True):
            assert filters.grad is not None
            matrix.grad = filters.grad.movedim(1, -1).reshape(matrix.shape)
        for part in self.parts:
            part.param_groups[0]["lr"] = self.rate
            part.step()


class _Muon(torch.optim.Optimizer):
    """torch's own works in bfloat16, which doubles a training run on most CPUs."""

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for shape in dict.fromkeys(matrix.shape for matrix in group["params"]):
            matrices = [matrix for matrix in group["params"] if matrix.shape == shape]
            for matrix in matrices:
                if not self.state[matrix]:
                    self.state[matrix]["momentum_buffer"] = torch.zeros_like(matrix)
            means = [
                self.state[m]["momentum_buffer"].lerp_(m.grad, 1 - _MOMENTUM) for m in matrices
            ]
            ahead = torch.stack([m.grad for m in matrices]).lerp(torch.stack(means), _MOMENTUM)
            # This size gives the step about the root mean square of one of Adam's.
            steps = 0.2 * max(shape) ** 0.5 * _orthogonalised(ahead)
            steps = group["lr"] * steps.add_(torch.stack(matrices), alpha=_WEIGHT_DECAY)
            for matrix, step in zip(matrices, steps, strict=True):
                matrix -= step


def _orthogonalised(matrices: Tensor) -> Tensor:
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-7)
    first, third, fifth = _COEFFICIENTS
    for _ in range(5):
        gram = matrices @ matrices.mT
        factor = gram.baddbmm(gram, gram, beta=third, alpha=fifth)
        matrices = matrices.baddbmm(factor, matrices, beta=first)
    return matrices
