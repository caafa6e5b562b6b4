"""Running a network quickly and in bounded memory."""

from collections.abc import Callable

import torch
from torch import Tensor


def half_precision(device: torch.device) -> torch.autocast:
    """Return a context that uses bfloat16 on CPUs that have it, where it halves the time."""
    has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
    return torch.autocast("cpu", enabled=device.type == "cpu" and has_bfloat16())


def in_strips(work: Callable[[Tensor], Tensor], image: Tensor, pixels: int, halo: int) -> Tensor:
    """Apply local `work` to about `pixels` at a time, in strips that overlap by `halo`."""
    height = image.shape[-2]
    rows = max(4, pixels * height // image.numel() // halo) * halo
    strips = []
    for top in range(0, height, rows):
        first = max(0, top - halo)
        strips.append(
            work(image[..., first : top + rows + halo, :])[..., top - first :, :][..., :rows, :]
        )
    return torch.cat(strips, -2)
