"""A PSF that may have blurred a stack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.psf.microscope import Microscope
from napari_dprior.psf.parameters import Parameter
from napari_dprior.psf.resampling import rebinned


@dataclass(frozen=True)
class Model:
    """A microscope, and what a fit may change in it. Its `depth` is that of the crop's middle."""

    microscope: Microscope
    usual: Microscope
    """Where the prior of the parameters is centred."""
    free: tuple[Parameter, ...]

    @property
    def apart(self) -> list[float]:
        """How many spreads each free parameter lies from its usual value."""
        return [parameter.apart(self.microscope, self.usual) for parameter in self.free]


@dataclass(frozen=True, eq=False)
class Candidate:
    """Either a `Model`, or a PSF of any shape."""

    blur: Model | Tensor

    @property
    def varies_with_depth(self) -> bool:
        return isinstance(self.blur, Model) and self.blur.microscope.varies_with_depth

    def finer(self, factor: int) -> "Candidate":
        """Return the same blur for so many times the rows and columns."""
        if not isinstance(self.blur, Model):
            psf = rebinned(rebinned(self.blur.double().numpy(), 1, factor), 2, factor)
            return replace(self, blur=torch.from_numpy(psf).float())
        lens = replace(self.blur.microscope, cutoff=self.blur.microscope.cutoff / factor)
        return replace(self, blur=replace(self.blur, microscope=lens))

    def psfs(self, frame: Index, offsets: Sequence[float]) -> Tensor:
        """Return the PSFs at so many planes after the crop's middle. A free one keeps its frame."""
        if not isinstance(self.blur, Model):
            return self.blur.expand(len(offsets), -1, -1, -1)
        return torch.stack([self.blur.microscope.deeper(at).psf(frame) for at in offsets])

    def frame(self, stack: Index) -> Index:
        """Return the frame that holds the PSF in a stack of this shape."""
        if isinstance(self.blur, Model):
            depth, *across = self.blur.microscope.frame(stack)
            # A deeper PSF would lengthen the viewer's slider beyond the stack.
            return min(depth, stack[0] - 1 | 1), *across
        return tuple(self.blur.shape)
