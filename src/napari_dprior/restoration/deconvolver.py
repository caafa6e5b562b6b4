"""What the pipeline needs from a restoration, in any number of dimensions."""

from typing import NamedTuple, Protocol, Self

from torch import Tensor

from napari_dprior.array_types import Index
from napari_dprior.networks.weight_files import Networks
from napari_dprior.progress import Monitor
from napari_dprior.sensor.calibration import ChannelCalibration


class Restored(NamedTuple):
    """At unit contrast, in the shape of the block."""

    latent: Tensor
    reblurred: Tensor
    """What the model expects the block to be."""


class Deconvolver(Protocol):
    """Removes one known blur from any block of one channel. It can be pickled.

    A block is `channel.to_unit` of the pixels, and `origin` is where it starts in the image.
    """

    @property
    def channel(self) -> ChannelCalibration: ...

    @property
    def halo(self) -> Index:
        """How far beyond a block the restoration must look for no seam to show."""

    @property
    def iterations(self) -> int | None:
        """Of the classic restoration; None for the learned one."""

    def as_classic(
        self, block: Tensor, origin: Index, iterations: int | None, monitor: Monitor
    ) -> Self:
        """Return Richardson-Lucy with no network. None stops where this block is predicted best."""

    def restore(
        self, block: Tensor, origin: Index, networks: Networks, monitor: Monitor
    ) -> Restored: ...
