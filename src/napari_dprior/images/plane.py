"""The work on one plane: NumPy in and out, so that it can run in another process."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from napari_dprior.estimation import verdict
from napari_dprior.estimation.estimate import estimate
from napari_dprior.estimation.expectation import Expectation
from napari_dprior.estimation.latent import Prior
from napari_dprior.estimation.pyramid import Level
from napari_dprior.estimation.request import Estimate, Request
from napari_dprior.images import photographs
from napari_dprior.images.calibration import Calibration
from napari_dprior.images.devices import run_on
from napari_dprior.images.recipe import Recipe, corner_of
from napari_dprior.images.stack import Pixels, Window
from napari_dprior.monitor import Monitor
from napari_dprior.networks import weight_files
from napari_dprior.optics import Optics
from napari_dprior.options import Options
from napari_dprior.restoration.restore import (
    GRID_DOUBT,
    MEASURED_DOUBT,
    doubt_of_estimate,
)


@dataclass(frozen=True)
class Finding:
    """What the sample of one plane showed."""

    recipe: Recipe
    estimate: Estimate = Estimate(verdict.BLANK)  # noqa: RUF009
    before: float = math.inf
    after: float = math.inf
    """The logits of blur."""
    images: dict[str, Pixels] = field(default_factory=dict)
    """The finished "restored" and "activation" images, where the sample was the whole plane."""


@dataclass(frozen=True)
class Planes:
    """What the planes of one job have in common."""

    options: Options
    shape: tuple[int, int]
    has_alpha: bool
    several: bool
    keep_images: bool

    def assess(self, sample: Pixels, monitor: Monitor) -> Finding:
        """Measure a plane, and ask the classifier about it."""
        recipe = self.calibrate(sample)
        activation, score = recipe.assess(sample, monitor)
        images = {"activation": activation} if self.keep_images else {}
        return Finding(recipe, before=score, after=score, images=images)

    def adopt(self, sample: Pixels, window: Window, kernel: Pixels, monitor: Monitor) -> Finding:
        """Measure a plane whose kernel is known."""
        recipe = self.calibrate(sample)
        if kernel.shape[-1] > 1:
            # Nobody measures a grid: it comes from non-uniform mode.
            doubt = MEASURED_DOUBT if kernel.ndim == 2 else GRID_DOUBT
            calibration, gamma = recipe.calibration, self.options.gamma
            if gamma == "auto":
                lit = bool(calibration.compression and photographs.streaks_in(sample, calibration))
                gamma = photographs.gamma_of(sample, calibration, torch.tensor(kernel), lit)
            recipe = recipe.with_kernel(kernel, doubt, gamma, sample, window, monitor)
        return Finding(recipe)

    def deblur(
        self,
        sample: Pixels,
        window: Window,
        source: Pixels | None,
        shared: Estimate | None,
        optics: Optics | None,
        monitor: Monitor,
    ) -> Finding:
        """Estimate the blur, from `source` if that is not the sample, and restore the sample."""
        finding = self.assess(sample, monitor)
        recipe = finding.recipe
        if recipe.calibration.blank:
            return finding
        evidence = (finding, sample) if source is None else (self.assess(source, monitor), source)
        found = shared or self.estimate([evidence], optics, monitor.span(0, 0.8))
        if found.kernel is None:
            return replace(finding, estimate=found)
        doubt = doubt_of_estimate(found.kernel)
        kernel = found.kernel.numpy()
        recipe = recipe.with_kernel(kernel, doubt, found.gamma, sample, window, monitor)
        if self.options.restoration == "learned" and self.options.method != "paper":
            error = photographs.edge_error(sample, recipe.calibration, found)
            recipe = replace(recipe, edge_error=error)
        rest = monitor.span(0 if shared else 0.8, 1)
        restored = recipe.restore_and_check(sample, corner_of(window), rest)
        if self.keep_images:
            finding.images["restored"] = restored.astype(recipe.dtype)
        after = recipe.assess(restored[: len(sample)], monitor)[1]
        return replace(finding, recipe=recipe, estimate=found, after=after)

    def calibrate(self, sample: Pixels) -> Recipe:
        """Return a recipe with no kernel yet."""
        calibration = run_on(
            self.options.device, lambda device: Calibration.measure(sample, self.has_alpha, device)
        )
        return Recipe(self.options, self.shape, calibration)

    def estimate(
        self, samples: Sequence[tuple[Finding, Pixels]], optics: Optics | None, monitor: Monitor
    ) -> Estimate:
        """Estimate the blur that samples of one shape share. The tensors are on the CPU."""
        options = self.options
        focal_length = options.focal_length or float(max(self.shape))
        if not samples:
            return Estimate(verdict.BLANK)
        calibration, pixels = samples[0][0].recipe.calibration, samples[0][1]
        published = options.method == "paper"
        streaks = None if optics or published else photographs.streaks_in(pixels, calibration)

        def work(device: torch.device) -> Estimate:
            levels = [seen.recipe.calibration.level(pixels, device) for seen, pixels in samples]
            if not any(levels):
                return Estimate(verdict.BLANK)
            request = Request(
                prior=Prior(
                    weight_files.load_classifier(options.model, device), options.prior_weight
                ),
                size=None if options.kernel_size == "auto" else options.kernel_size,
                focal_length=focal_length if options.mode == "nonuniform" else None,
                force=options.force,
                exact_centre=self.several and not options.shared_kernel,
                as_published=published,
                lens=Expectation.of(optics) if optics else None,
                lights=photographs.lights(pixels, calibration, streaks, device)
                if streaks
                else None,
            )
            joined = Level.joined([level for level in levels if level])
            score = statistics.fmean(seen.before for seen, _ in samples)
            found = estimate(joined, score, request, monitor)
            tensors = {k: v.cpu() for k, v in vars(found).items() if isinstance(v, torch.Tensor)}
            return replace(found, **tensors)  # type: ignore[arg-type]

        found = run_on(options.device, work)
        if found.kernel is None:
            return found
        if (gamma := options.gamma) == "auto":
            lit = streaks is not None
            gamma = (
                1.0 if published else photographs.gamma_of(pixels, calibration, found.kernel, lit)
            )
        return replace(found, gamma=gamma)
