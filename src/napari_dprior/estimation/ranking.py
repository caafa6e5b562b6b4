"""The classifier's opinion of kernels, from a quick estimate with each."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from napari_dprior.blur import kernels
from napari_dprior.blur.fourier import transfer
from napari_dprior.blur.uniform import UniformBlur
from napari_dprior.estimation.previews import LEAST_ERROR, previews, signal_gain
from napari_dprior.estimation.pyramid import Level, scale_of
from napari_dprior.networks.classifier import Classifier
from napari_dprior.networks.execution import half_precision

_SIDE = 192


def seeming_quality(
    finest: Level, number: int, rivals: Sequence[Tensor], classifier: Classifier
) -> Tensor:
    """Return the decibels of each kernel's result at level `number`, up to a shared constant."""
    level, scale = finest.coarser(number), scale_of(number)
    if number:
        rivals = [kernels.magnified(k, scale, int(scale * len(k) + 2) | 1) for k in rivals]
    size = max(map(len, rivals))
    seen = level.canvas.informative(max(_SIDE, 3 * size))
    height, width = seen.shape
    gain = signal_gain(seen.values, level.noise)
    canvas = replace(seen, values=gain * (seen.values - seen.values.mean())).periodic(size)
    errors = []
    for kernel in rivals:
        blur = UniformBlur(transfer(kernel, canvas.shape), canvas.shape)
        estimate = previews(canvas, blur, gain * level.noise, 3)[..., :height, :width]
        with half_precision(estimate.device):
            errors.append(classifier.squared_errors(estimate).mean())
    return -10 * (torch.stack(errors) + LEAST_ERROR).log10()
