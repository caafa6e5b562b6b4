"""How to restore, or to map, any tile of one plane, in any process."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from napari_dprior.estimation.assess import activation_map, blur_scores
from napari_dprior.images.calibration import Calibration, Channel
from napari_dprior.images.devices import run_on
from napari_dprior.images.stack import Pixels, Window
from napari_dprior.monitor import Monitor
from napari_dprior.networks import weight_files
from napari_dprior.options import Options
from napari_dprior.restoration.classic import Schedule
from napari_dprior.restoration.restore import Deconvolution, Placement
from napari_dprior.sensor.compression import with_smooth_colour


@dataclass(frozen=True)
class Recipe:
    """All that is needed to restore, or to map, any tile of one plane."""

    options: Options
    shape: tuple[int, int]
    calibration: Calibration
    kernel: Pixels | None = None
    """None leaves the plane as it is."""
    doubt: float = 0.0
    edge_error: float = 0.0
    """How far a camera's processing may have moved the edges, in pixels."""
    schedules: tuple[Schedule | None, ...] = ()
    """For the classic restoration, each channel's."""
    channels: tuple[Channel | None, ...] = ()
    """The calibration's, in linear light."""

    @property
    def dtype(self) -> type[np.floating]:
        fits = all(channel.fits_float32 for channel in self.calibration.channels if channel)
        return np.float32 if fits else np.float64

    def with_kernel(
        self,
        kernel: Pixels,
        doubt: float,
        gamma: float,
        sample: Pixels,
        window: Window,
        monitor: Monitor,
    ) -> "Recipe":
        """Return a recipe that removes a kernel; `sample` lies at `window` in the plane."""
        light = self.calibration
        if gamma != 1:
            light = run_on(self.options.device, lambda d: self.calibration.again(sample, d, gamma))
        recipe = replace(self, kernel=kernel, doubt=doubt, channels=light.channels)
        if self.options.restoration != "classic":
            return recipe

        def plan(device: torch.device) -> tuple[Schedule | None, ...]:
            corner, smoothness = corner_of(window), self.options.smoothness
            return tuple(
                recipe._problem(channel, pixels, corner, device, monitor).schedule(
                    channel.black, smoothness
                )
                if channel
                else None
                for channel, pixels in zip(recipe.channels, sample, strict=True)
            )

        return replace(recipe, schedules=run_on(self.options.device, plan))

    def restore(self, tile: Pixels, corner: tuple[int, int], monitor: Monitor) -> Pixels:
        """Return the sharp ``(channels, h, w)`` tile."""
        return self._restored(tile, corner, monitor, with_residual=False)

    def restore_and_check(self, tile: Pixels, corner: tuple[int, int], monitor: Monitor) -> Pixels:
        """Return ``(2 * channels, h, w)``: the sharp tile, and then its residual."""
        return self._restored(tile, corner, monitor, with_residual=True)

    def _restored(
        self, tile: Pixels, corner: tuple[int, int], monitor: Monitor, with_residual: bool
    ) -> Pixels:
        latent = np.where(np.isfinite(tile), tile, np.nan).astype(np.float64)
        out = np.concatenate([latent, 0 * latent]) if with_residual else latent

        def work(device: torch.device) -> None:
            for index, channel in enumerate(self.channels or [None] * len(tile)):
                if channel is not None:
                    problem = self._problem(channel, tile[index], corner, device, monitor)
                    if schedule := self.schedules and self.schedules[index]:
                        sharp = problem.classic(schedule)
                    elif self.options.method == "paper":
                        sharp = problem.total_variation(self.options.smoothness)
                    else:
                        sharp = problem.learned(
                            self.doubt, self.edge_error, self.options.smoothness
                        )
                    # Padding is missing to the solver, and keeps the value that it had.
                    _fill(out[index], channel.from_unit(problem.image(sharp)))
                    if with_residual:
                        _fill(out[len(tile) + index], problem.residual(sharp)[0, 0].cpu().numpy())
                monitor.report((index + 1) / len(tile))

        run_on(self.options.device, work)
        if (jpeg := self.calibration.compression) and sum(map(bool, self.channels)) == 3:
            out[:3] = with_smooth_colour(out[:3]).clip(0, jpeg.white)
        return out

    def _problem(
        self,
        channel: Channel,
        pixels: Pixels,
        corner: tuple[int, int],
        device: torch.device,
        monitor: Monitor,
    ) -> Deconvolution:
        plane, kernel = channel.to_unit(pixels, device), torch.tensor(self.kernel, device=device)
        placement = Placement(corner, self.shape)
        return Deconvolution(plane, channel.sensor, kernel, placement, monitor.check)

    def activation(self, tile: Pixels, corner: tuple[int, int], monitor: Monitor) -> Pixels:
        """Return the ``(1, h, w)`` C9 map of a tile."""
        return self.assess(tile, monitor)[0]

    def assess(self, tile: Pixels, monitor: Monitor) -> tuple[Pixels, float]:
        """Return the C9 map of a tile, and its logit of blur."""
        if self.calibration.blank:
            return np.zeros((1, *tile.shape[1:]), np.float32), math.inf

        def work(device: torch.device) -> tuple[Pixels, float]:
            grey = self.calibration.grey(tile, device).values
            classifier = weight_files.load_classifier(self.options.model, device)
            activation = activation_map(classifier, grey, monitor.check)
            return activation[0].cpu().numpy(), classifier.sureness * blur_scores(
                activation, grey
            ).item()

        return run_on(self.options.device, work)


def corner_of(window: Window) -> tuple[int, int]:
    """Return the first row and column of a window."""
    return window[0].start or 0, window[1].start or 0


def _fill(target: Pixels, values: Pixels) -> None:
    np.copyto(target, values, where=~np.isnan(values))
