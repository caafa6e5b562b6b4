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
        self.parts: list[torch.optim.Optimizer] = [torch.optim.Adam(rest, betas=(0.9, 0.99))]
        if self._matrices:
            self.parts.append(_Muon(self._matrices, {"lr": 0.0}))

    def step(self, rate: float) -> None:
        for matrix, filters in zip(self._matrices, self._filters, strict=True):
            assert filters.grad is not None
            matrix.grad = filters.grad.movedim(1, -1).reshape(matrix.shape)
        for part in self.parts:
            part.param_groups[0]["lr"] = rate
            part.step()


class _Muon(torch.optim.Optimizer):
    """torch's own works in bfloat16, which doubles a training run on most CPUs."""

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for matrix in group["params"]:
            mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            ahead = matrix.grad.lerp(mean.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
            # This size gives the step about the root mean square of one of Adam's.
            size = 0.2 * max(matrix.shape) ** 0.5
            matrix -= group["lr"] * (_WEIGHT_DECAY * matrix + size * _orthogonalised(ahead))


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        factor = _COEFFICIENTS[1] * gram + _COEFFICIENTS[2] * gram @ gram
        matrix = _COEFFICIENTS[0] * matrix + factor @ matrix
    return matrix
