"""The two plans that run on blocks: restoring an image, and mapping its blur."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from napari_dprior.array_types import Index, Pixels
from napari_dprior.arrays.blocks import Output, block_size
from napari_dprior.arrays.devices import run_on
from napari_dprior.estimation.blur_map import activation_map, blur_scores
from napari_dprior.estimation.planes.levels import classifier_input
from napari_dprior.networks.weight_files import Networks
from napari_dprior.notices import Notice
from napari_dprior.progress import Monitor
from napari_dprior.restoration.deconvolver import Deconvolver
from napari_dprior.sensor.calibration import Calibration, Repairs
from napari_dprior.sensor.compression import with_smooth_colour

_CLASSIFIER_HALO = 48


@dataclass(frozen=True)
class RestorationPlan:
    """A `Plan` whose outputs are the latent image and, if asked for, its residual."""

    calibration: Calibration
    deconvolvers: tuple[Deconvolver | None, ...]
    """For each channel; None leaves it as it is."""
    ndim: int
    device: str
    block_size: int
    with_residual: bool = False
    notices: tuple[Notice, ...] = ()
    """What the user should know. The process that made the plan may not be theirs."""
    repairs: Repairs = field(default_factory=Repairs)

    @property
    def halo(self) -> Index:
        halos = [deconvolver.halo for deconvolver in self.deconvolvers if deconvolver]
        return max(halos, default=(1,) * self.ndim)  # The channels share one blur.

    @property
    def iterations(self) -> int:
        """The most that the classic restoration runs on any channel."""
        return max((d.iterations or 0 for d in self.deconvolvers if d), default=0)

    @property
    def outputs(self) -> tuple[Output, ...]:
        latent = Output(len(self.deconvolvers), self.calibration.dtype)
        return (latent, Output(latent.channels, np.float32)) if self.with_residual else (latent,)

    def apply(self, block: Pixels, origin: Index, monitor: Monitor) -> list[Pixels]:
        arrays = [np.zeros(block.shape, output.dtype) for output in self.outputs]
        arrays[0][:] = block
        for array in arrays:
            array[~np.isfinite(block)] = np.nan

        def restore(device: torch.device) -> None:
            for number, deconvolver in enumerate(self.deconvolvers):
                part = monitor.part(number, len(block))
                if deconvolver is not None:
                    targets = [array[number] for array in arrays]
                    _restore_into(targets, deconvolver, block[number], origin, device, part)
                part.report(1)

        run_on(self.device, restore)
        if (jpeg := self.calibration.compression) and sum(map(bool, self.deconvolvers)) == 3:
            arrays[0][:3] = with_smooth_colour(arrays[0][:3]).clip(0, jpeg.white)
        return arrays


def _restore_into(
    targets: list[Pixels],
    deconvolver: Deconvolver,
    pixels: Pixels,
    origin: Index,
    device: torch.device,
    monitor: Monitor,
) -> None:
    channel = deconvolver.channel
    unit = channel.to_unit(pixels, device)
    latent, reblurred = deconvolver.restore(unit, origin, Networks(device), monitor)
    residual = channel.sensor.residual(unit, reblurred) if len(targets) > 1 else None
    for plane in np.ndindex(pixels.shape[:-2]):
        # Padding is missing to the solver, and keeps the value that it had.
        known = unit[plane].isfinite().cpu().numpy()
        np.copyto(targets[0][plane], channel.from_unit(latent[plane]), where=known)
        if residual is not None:
            np.copyto(targets[1][plane], residual[plane].cpu().numpy(), where=known)


@dataclass(frozen=True)
class BlurMapPlan:
    """A `Plan` for planes, whose output is the blur map (the classifier's layer C9)."""

    calibration: Calibration
    model: str
    device: str
    halo: Index = (_CLASSIFIER_HALO,) * 2
    outputs: tuple[Output, ...] = (Output(1, np.float32),)

    @property
    def block_size(self) -> int:
        return block_size(2)

    def apply(self, block: Pixels, origin: Index, monitor: Monitor) -> list[Pixels]:
        return [self.map_and_logit(block, monitor)[0]]

    def map_and_logit(self, plane: Pixels, monitor: Monitor) -> tuple[Pixels, float]:
        """Return the ``(1, h, w)`` map of a ``(channels, h, w)`` plane, and its logit of blur."""
        if self.calibration.blank:
            return np.zeros((1, *plane.shape[1:]), np.float32), math.inf

        def classify(device: torch.device) -> tuple[Pixels, float]:
            grey = classifier_input(self.calibration, plane, device)
            classifier = Networks(device, self.model).classifier
            activation = activation_map(classifier, grey, monitor.check)
            logit = classifier.sureness * blur_scores(activation, grey).item()
            return activation[0].cpu().numpy(), logit

        return run_on(self.device, classify)
