"""Convolution in 3D with an open boundary: the specimen goes on beyond the stack.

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
from torch.fft import irfft2, rfft2
from torch.nn import functional

from napari_dprior.array_types import Index, Pixels
from napari_dprior.operators import fourier
from napari_dprior.operators.fourier import fast_size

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


# In voxels. Light from further outside the stack is a smooth haze, which this margin can imitate.
# Dense widefield specimens lose detail with fewer planes. Along y and x, a power of two plus this
# margin lies just under a size whose FFT is fast.
_MIN_AMPLE_PLANES, _AMPLE_MARGIN = 20, 28
_ENCLOSED_LIGHT = 0.97
# Of each half of a PSF.
_FADING_SHARE = 0.25
_CACHED_FREQUENCIES = 2**17
"""How many complex values a slice has, so that it stays in a CPU's cache while it is used."""


def margins(psf: Tensor) -> Index:
    """Return how many voxels outside the stack, along each axis, are estimated with it."""
    psf, found = psf.reshape(-1, *psf.shape[-3:]).sum(0), []
    # With less room than half the PSF's depth, one end's haze wraps around to the other.
    planes = min(max(len(psf) // 2, _MIN_AMPLE_PLANES), _AMPLE_MARGIN)
    for axis, ample in enumerate((planes, _AMPLE_MARGIN, _AMPLE_MARGIN)):
        profile = psf.movedim(axis, 0).flatten(1).sum(1)
        middle = len(profile) // 2
        inside = (profile[middle:] + profile[: middle + 1].flip(0)).cumsum(0) - profile[middle]
        reach = int((inside < _ENCLOSED_LIGHT * profile.sum()).sum())
        found.append(min(2 * reach + 2, max(ample, round(0.8 * reach))))
    return tuple(found)


class VolumeBlur:
    """The `Operator` ``stack = (psf * specimen)[inside]``, for a periodic, larger specimen.

    A PSF that varies with depth is given at a few planes. The specimen is shared out among them
    with weights that are linear in z, and each share is convolved with its own PSF (Preza and
    Conchello 2004). The weights commute with the transform along y and x, so a further PSF costs
    only transforms along z.

    A 3D FFT of a large volume is limited by the speed of memory. So the transform along y and x
    takes a few planes at a time, and that along z a few rows, through one reused buffer. An
    instance must therefore not be shared between threads.
    """

    def __init__(
        self, psf: Tensor, stack: Index, margin: Index, planes: Sequence[float] = (0,)
    ) -> None:
        """`psf` has odd sides, and a leading axis if there is one for each of several `planes`.

        What does not fit the specimen's frame is cut off.
        """
        self.shape = tuple(fast_size(n + more, 2) for n, more in zip(stack, margin, strict=True))
        self.inside = tuple(slice(n) for n in stack)
        self.stack = tuple(stack)
        # The far half of the margin wraps around, so it lies before the first plane.
        places, before = np.arange(self.shape[0]), (self.shape[0] - stack[0]) // 2
        shares = depth_shares(planes, (places + before) % len(places) - before)
        used = shares.any(1)
        self.planes = [planes[n] for n in np.flatnonzero(used).tolist()]
        self.shares = torch.tensor(shares[used, :, None, None], device=psf.device)
        """How much of each plane of the specimen goes to each PSF."""
        psfs = psf.reshape(-1, *psf.shape[-3:])[torch.from_numpy(used)]
        sides = list(zip(psf.shape[-3:], self.shape, strict=True))
        cuts = [max(0, (n - most + 1) // 2) for n, most in sides]
        psfs = psfs[:, *(slice(cut, n - cut) for cut, (n, _) in zip(cuts, sides, strict=True))]
        self.psfs = psfs / psfs.sum((1, 2, 3), keepdim=True)
        self.otfs = [self.transfer_of(one) for one in self.psfs]
        self._buffer, self._memory = self.otfs[0].new_empty(self.otfs[0].shape), Recycler()
        # A GPU is fastest with one large slice.
        size = _CACHED_FREQUENCIES if psf.device.type == "cpu" else self._buffer.numel()
        self._slab = math.ceil(size / self._buffer[0].numel())
        self._rows = math.ceil(size / self._buffer[:, 0].numel())

    def transfer_of(self, psf: Tensor) -> Tensor:
        """Return a PSF's OTF in this frame.

        It lies in memory as the transform along z returns its values, which speeds up products.
        """
        lateral = fourier.transfer(psf, (self.shape[1], self.shape[2])).movedim(0, -1)
        otf = lateral.new_empty((*lateral.shape[:2], self.shape[0]))
        for target, rows in slabs(otf, lateral):
            rows = functional.pad(rows, (0, self.shape[0] - len(psf)))
            target.copy_(torch.fft.fft(rows.roll(-(len(psf) // 2), -1)))
        return otf.movedim(-1, 0)

    def by_plane(self, values: Tensor) -> Tensor:
        """Interpolate ``(psfs, n)`` values, to one row for each plane of the stack."""
        return self.shares[:, : self.stack[0], 0, 0].T @ values

    def forward(self, image: Tensor) -> Tensor:
        def along_z(rows: Tensor, otfs: list[Tensor]) -> Tensor:
            if len(otfs) == 1:
                return torch.fft.ifft(torch.fft.fft(rows, dim=0).mul_(otfs[0]), dim=0)
            total = torch.zeros_like(otfs[0])
            for share, otf in zip(self.shares, otfs, strict=True):
                total.addcmul_(torch.fft.fft(rows * share, dim=0), otf)
            return torch.fft.ifft(total, dim=0)

        return self._filtered(image, along_z, self.otfs, self.stack)

    def adjoint(self, image: Tensor) -> Tensor:
        return self.back_project(image, [otf.conj() for otf in self.otfs])

    def back_project(self, image: Tensor, transfers: Sequence[Tensor]) -> Tensor:
        """Filter a stack into the specimen's frame, by transfer functions shaped like `otfs`."""

        def along_z(rows: Tensor, gains: list[Tensor]) -> Tensor:
            spectrum = torch.fft.fft(rows, dim=0)
            if len(gains) == 1:
                return torch.fft.ifft(spectrum.mul_(gains[0]), dim=0)
            total = torch.zeros_like(spectrum)
            for share, gain in zip(self.shares, gains, strict=True):
                total.addcmul_(torch.fft.ifft(spectrum * gain, dim=0), share)
            return total

        return self._filtered(image, along_z, transfers, self.shape)

    def _filtered(
        self,
        image: Tensor,
        along_z: Callable[[Tensor, list[Tensor]], Tensor],
        transfers: Sequence[Tensor],
        shape: Index,
    ) -> Tensor:
        """Pad with zeros to the frame, filter, and crop to `shape`, skipping what is not needed."""
        spectrum, frame, depth = self._buffer, self.shape[1:], shape[0]
        if image.requires_grad:  # Gradients cannot pass through a buffer.
            rows = functional.pad(rfft2(image, frame), (0, 0, 0, 0, 0, self.shape[0] - len(image)))
            return irfft2(along_z(rows, list(transfers))[:depth], frame)[:, : shape[1], : shape[2]]
        lateral = spectrum[: len(image)]
        for planes, target in zip(image.split(self._slab), lateral.split(self._slab), strict=True):
            target.copy_(rfft2(planes, frame))
        spectrum[len(image) :].zero_()
        slices = (whole.split(self._rows, 1) for whole in (spectrum, *transfers))
        for rows, *gains in zip(*slices, strict=True):
            rows[:depth] = along_z(rows, gains)[:depth]
        out = self._memory.empty(image, shape)
        for planes, target in zip(
            spectrum[:depth].split(self._slab), out.split(self._slab), strict=True
        ):
            target.copy_(irfft2(planes, frame)[:, : shape[1], : shape[2]])
        return out


def faded(psf: Tensor) -> Tensor:
    """Return a PSF that fades out towards both of its ends along z, with sum 1."""
    half = len(psf) // 2
    from_end = half + 1 - torch.arange(-half, half + 1, device=psf.device).abs()
    window = (from_end / (_FADING_SHARE * (half + 1))).clamp(max=1).mul(math.pi / 2).sin().square()
    psf = psf * window[:, None, None]
    return psf / psf.sum()


def depth_shares(planes: Sequence[float], places: Pixels) -> Pixels:
    """Return the weight of each of the rising `planes` at each place. They add up to 1."""
    return np.array([np.interp(places, planes, one) for one in np.eye(len(planes))], np.float32)


def transfer(psf: Tensor, shape: Index) -> Tensor:
    """Return the OTF of a PSF with odd sides, in a frame that is at least as large."""
    z, y, x = (torch.arange(-(n // 2), n // 2 + 1, device=psf.device) for n in psf.shape)
    centred = psf.new_zeros(shape)
    centred[z[:, None, None] % shape[0], y[:, None] % shape[1], x % shape[2]] = psf
    return torch.fft.rfftn(centred).contiguous()


def frequencies(shape: Index, device: torch.device) -> Tensor:
    """Return ``(3, *spectrum)``, in cycles a voxel."""
    lines = [*map(torch.fft.fftfreq, shape[:2]), torch.fft.rfftfreq(shape[2])]
    return torch.stack(torch.meshgrid(*lines, indexing="ij")).to(device)
