"""Two maps that the refiner sees beside a kernel, for what the least squares cannot tell it."""

import torch
from torch import Tensor

from napari_dprior.operators.fourier import around_origin, frequencies, irfft, power, tukey
from napari_dprior.operators.protocol import PlaneOperator
from napari_dprior.operators.uniform import UniformBlur

_RINGS = 9


def echoes(edge_power: Tensor, blur: PlaneOperator, kernel: Tensor) -> Tensor:
    """Return where the scene's own repetitions would add false copies of the kernel.

    Blur along a straight edge changes nothing, so a fit is free to put mass there.
    """
    smeared = irfft(edge_power * blur.otf.view_as(edge_power), blur.tile_shape)
    smeared = around_origin(smeared, kernel.shape[-1] // 2).view_as(kernel)
    own, shared = ((kernel * other).sum((-2, -1), keepdim=True) for other in (kernel, smeared))
    return smeared * own / shared.clamp(min=1e-9) - kernel


def spectral_change(planes: Tensor, blur: UniformBlur, noise: Tensor, size: int) -> Tensor:
    """Return the change that would fit the kernel to the power spectrum of the edges alone.

    It helps in dense texture, where no edge stands alone. The scene's own spectrum is taken to be
    smooth, and the same in every direction.
    """
    shape, device = blur.tile_shape, planes.device
    window = tukey(planes.shape[2] - 1, device).outer(tukey(planes.shape[3] - 1, device))
    edges = torch.stack([planes.diff(dim=2)[..., 1:], planes.diff(dim=3)[..., 1:, :]])
    seen = power(torch.fft.rfft2(edges * window, shape)).mean((1, 2)).sum(0).flatten()
    seen = seen / (window.square().sum() + 1e-9)
    radius = torch.hypot(*frequencies(shape, device)).flatten() / (2 * torch.pi)
    ring = (radius.sqrt() * (_RINGS / 0.7) - 1).clamp(0, _RINGS - 1)
    rings = (1 - (ring - torch.arange(_RINGS, device=device)[:, None]).abs()).clamp(min=0)
    gains, noise = blur.power.flatten() + 1e-3, noise.flatten() + 1e-12
    scene = (rings @ seen) / (rings @ gains + 1e-9) + 1e-12
    for _ in range(3):
        signal = gains * (scene.log() @ rings).exp()
        share, ratio = signal / (signal + noise), (seen / (signal + noise)).clamp(max=4)
        scene = scene * (rings @ (share * ratio) + 1e-3) / (rings @ share + 1e-3)
    change = blur.otf * (share * (ratio - 1)).view_as(blur.power)
    return around_origin(irfft(change, shape), size // 2)
