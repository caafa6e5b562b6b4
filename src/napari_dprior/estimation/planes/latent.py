"""The latent step: half-quadratic splitting of the L0 term and the classifier term."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from napari_dprior.operators.fourier import (
    Shape,
    gradient,
    gradient_adjoint,
    irfft,
    laplacian,
    rfft,
    squared_length,
    tiles_at_once,
)
from napari_dprior.operators.protocol import PlaneOperator
from napari_dprior.sensor.observation import Observation

_LAST_PENALTY = 6.0


@dataclass(frozen=True)
class Prior:
    """The term ``β |I - u|²``, which stands for ``λ f(I)`` once the objective is split."""

    coupling: float
    """β."""
    sharpened: Tensor
    """u."""


def latent_step(
    observed: Observation,
    blur: PlaneOperator,
    latent: Tensor,
    sparsity: float,
    check: Callable[[], None],
    prior: Prior | None = None,
) -> Tensor:
    """Minimise ``|I ⊗ k - B|² + sparsity |∇I|₀ + λ f(I)`` over I."""
    shape = blur.tile_shape
    # Written about the last estimate, the data term needs no value for an unknown pixel.
    numerator = blur.spectra(observed.residual(blur.forward(latent))).mul_(blur.otf.conj())
    numerator += rfft(blur.split(latent)).mul_(blur.power)
    denominator = blur.power
    if prior is not None:
        numerator = numerator + prior.coupling * rfft(blur.split(prior.sharpened))
        denominator = denominator + prior.coupling
    if numerator.ndim == latent.ndim:  # The plane is the one tile.
        return _with_few_edges(numerator, denominator, shape, sparsity, check)
    count = tiles_at_once(shape)
    batches = zip(numerator.split(count), denominator.split(count), strict=True)
    tiles = [_with_few_edges(above, below, shape, sparsity, check) for above, below in batches]
    return blur.merge(torch.cat(tiles))


def _with_few_edges(
    numerator: Tensor, denominator: Tensor, shape: Shape, sparsity: float, check: Callable[[], None]
) -> Tensor:
    """Return the tiles whose spectra are near a quotient, under the L0 term."""
    smoothness = laplacian(shape, numerator.device)
    penalty = 2 * sparsity
    # The first threshold leaves no edge, so the first solve has no edge term.
    tiles = irfft(numerator * (denominator + penalty * smoothness).reciprocal_(), shape)
    while (penalty := 2 * penalty) < _LAST_PENALTY:
        check()
        edges = gradient(tiles)
        edges *= squared_length(edges).gt_(sparsity / penalty)
        spectrum = numerator.add(rfft(gradient_adjoint(edges)), alpha=penalty)
        tiles = irfft(
            spectrum.mul_(denominator.add(smoothness, alpha=penalty).reciprocal_()), shape
        )
    return tiles
