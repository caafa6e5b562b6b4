"""Running a network quickly and in bounded memory."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def half_precision(device: torch.device) -> torch.autocast:
    """Return a context that uses bfloat16 on CPUs that have it, and to train with CUDA."""
    if device.type == "cuda":
        for_training = torch.is_grad_enabled() and torch.cuda.is_bf16_supported(False)
        return torch.autocast("cuda", torch.bfloat16, for_training, cache_enabled=False)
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


def in_tiles(work: Callable[..., Tensor], inputs: Sequence[Tensor], side: int, halo: int) -> Tensor:
    """Apply local `work` to square tiles that overlap by `halo`, and join the results.

    All tensors cover one field with their last two axes, each at its own resolution. `side` and
    `halo` are in pixels of the first input, and must be whole pixels of the others and the result.
    """
    field, joined = inputs[0].shape[-2:], None
    if max(field) <= 1.5 * side:
        return work(*inputs)

    def part(tensor: Tensor, scale: int, corner: Sequence[int], length: int) -> Tensor:
        rows, columns = (slice(max(0, at) // scale, (at + length) // scale) for at in corner)
        return tensor[..., rows, columns]

    for corner in itertools.product(*(range(0, length, side) for length in field)):
        outer = [at - halo for at in corner]
        tiles = [part(one, field[0] // one.shape[-2], outer, side + 2 * halo) for one in inputs]
        done = work(*tiles)
        scale = tiles[0].shape[-2] // done.shape[-2]
        if joined is None:
            shape = (*done.shape[:-2], field[0] // scale, field[1] // scale)
            order = sorted(range(done.ndim), key=done.stride, reverse=True)
            joined = torch.empty_permuted(shape, order, dtype=done.dtype, device=done.device)
        inner = [min(at, halo) for at in corner]
        part(joined, scale, corner, side).copy_(part(done, scale, inner, side))
    assert joined is not None
    return joined
