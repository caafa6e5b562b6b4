"""Ways to spare the CPU's memory, whose speed limits the work on large volumes.

The system hands out a large array as fresh pages, and the first write to them takes several times
as long as any arithmetic. So large arrays are reused, and temporary ones are kept small.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels

_CACHED_VALUES = 2**18


class Recycler:
    """Hands out tensors, and uses the memory of each again once nothing refers to it."""

    def __init__(self) -> None:
        self._free: dict[Index, list[Pixels]] = defaultdict(list)

    def empty(self, like: Tensor, shape: Index | None = None) -> Tensor:
        """Return a tensor like another, or of another shape, that holds any values."""
        shape = tuple(like.shape if shape is None else shape)
        small = math.prod(shape) <= _CACHED_VALUES
        if small or not like.is_cpu or like.dtype != torch.float32:
            return like.new_empty(shape)
        free = self._free[shape]
        memory = free.pop() if free else np.empty(shape, np.float32)
        # The tensor and all its views keep this view alive, and nothing else does.
        view = memory.view()
        weakref.finalize(view, free.append, memory)
        return torch.from_numpy(view)


def slabs(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Yield matching parts along the first axis, which stay in the cache over several steps."""
    first = tensors[0]
    count = math.ceil(_CACHED_VALUES / first[0].numel()) if first.is_cpu else len(first)
    return zip(*(tensor.split(count) for tensor in tensors), strict=True)


def by_slabs(
    work: Callable[..., tuple[Tensor, ...]], changed: Sequence[Tensor], read: Sequence[Tensor] = ()
) -> Sequence[Tensor]:
    """Return the new values that `work` gives for the `changed` tensors, slab by slab.

    They take the place of the old ones, unless gradients are wanted.
    """
    if torch.is_grad_enabled():
        return work(*changed, *read)
    for parts in slabs(*changed, *read):
        for part, values in zip(parts, work(*parts), strict=False):
            part.copy_(values)
    return changed
