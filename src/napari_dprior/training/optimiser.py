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
        # Matrices of one shape go together, since a GPU is slow at many small products.
        for shape in dict.fromkeys(matrix.shape for matrix in group["params"]):
            alike = [matrix for matrix in group["params"] if matrix.shape == shape]
            directions = _orthogonalised(torch.stack(list(map(self._ahead, alike))))
            # This size gives the step about the root mean square of one of Adam's.
            size = 0.2 * max(shape) ** 0.5
            for matrix, direction in zip(alike, directions, strict=True):
                matrix.mul_(1 - group["lr"] * _WEIGHT_DECAY).sub_(
                    direction, alpha=group["lr"] * size
                )

    def _ahead(self, matrix: Tensor) -> Tensor:
        """Update a matrix's momentum, and return Nesterov's gradient."""
        assert matrix.grad is not None
        if not (state := self.state[matrix]):
            state["momentum_buffer"] = torch.zeros_like(matrix)
        return matrix.grad.lerp(
            state["momentum_buffer"].lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM
        )


def _orthogonalised(matrices: Tensor) -> Tensor:
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    matrices = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-7)
    linear, cubic, quintic = _COEFFICIENTS
    for _ in range(5):
        gram = matrices @ matrices.mT
        factor = gram.baddbmm(gram, gram, beta=cubic, alpha=quintic)
        matrices = matrices.baddbmm(factor, matrices, beta=linear)
    return matrices
