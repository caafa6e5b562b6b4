"""What an estimator is given, and what it returns, in any number of dimensions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.sampling import Sample
from napari_dprior.estimation.description import Description
from napari_dprior.networks.bundle import Networks
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.progress import Monitor
from napari_dprior.result import PsfByDepth
from napari_dprior.wording import DECONVOLVED, Verdict


@dataclass(frozen=True)
class Conditions:
    """What is known besides the samples."""

    options: Options
    shape: Index
    """Of a whole image."""
    optics: Optics | None
    one_of_several: bool
    """Whether other images of the stack get kernels of their own, and must stay in register."""


@dataclass(frozen=True)
class Estimate:
    """A blur and the verdict on it. The other fields are as in `DeblurResult`."""

    verdict: Verdict
    kernel: Tensor | None = None
    """A kernel, a grid of them or a 3D PSF, or None if the image should stay as it is."""
    blur: Description = field(default_factory=Description)
    poses: Tensor | None = None
    pose_weights: Tensor | None = None
    gamma: float = 1.0
    optics: Optics | None = None
    """As fitted; None if nothing was."""
    aberrations: dict[str, float] = field(default_factory=dict)
    by_depth: PsfByDepth | None = None
    """If a 3D PSF varies with depth. `kernel` is then the one in the middle."""
    reference: Tensor | None = None
    """What other images are compared with, whatever the verdict: for planes the likeliest kernel,
    and for volumes the cut-offs that the spectrum shows."""
    pooled: int = 0
    """How many images it was estimated from, if it is shared."""
    iterations: int | None = None
    clarity: float | None = None
    """If it is shared: the classic restoration's iterations, and the contrast over the noise for
    which all the images are smoothed."""

    @classmethod
    def given(cls, kernel: Pixels | PsfByDepth) -> "Estimate":
        """Return a user's kernel, which gets no verdict."""
        if isinstance(kernel, PsfByDepth):
            return cls(Verdict(DECONVOLVED), torch.from_numpy(kernel.at()), by_depth=kernel)
        return cls(Verdict(DECONVOLVED), torch.from_numpy(kernel))

    @property
    def is_given(self) -> bool:
        return self.verdict.label == DECONVOLVED


Estimator = Callable[[Sequence[Sample], Conditions, Networks, Monitor], Estimate]
"""Finds the blur that samples of one shape share. None of them is blank.

It works on the networks' device, and the estimate's tensors are on the CPU.
"""


Comparison = Callable[[Sample, Estimate, Conditions, Networks, Monitor], bool]
"""Tells whether a sample may have the blur that was estimated from others."""
