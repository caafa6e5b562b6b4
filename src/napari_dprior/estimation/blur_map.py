"""The classifier's view of a whole plane."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

from napari_dprior.networks.classifier import HALO, PIXELS_AT_ONCE, STRIDE, Classifier
from napari_dprior.networks.execution import in_strips
from napari_dprior.sensor import filters


def activation_map(classifier: Classifier, planes: Tensor, check: Callable[[], None]) -> Tensor:
    """Return the C9 map, enlarged to the planes' pixels."""

    def enlarged(strip: Tensor) -> Tensor:
        check()
        cells = classifier.activation(strip)
        pixels = functional.interpolate(cells, scale_factor=float(STRIDE), mode="bilinear")
        return pixels[..., : strip.shape[-2], : strip.shape[-1]]

    return in_strips(enlarged, planes, PIXELS_AT_ONCE // classifier.width, HALO)


def blur_scores(activation: Tensor, planes: Tensor) -> Tensor:
    """Return each plane's logit of blur: the mean of the map, weighted by the contrast nearby.

    The paper's plain mean would let a micrograph's empty background outvote its cells.
    """
    coarse, cells = (functional.avg_pool2d(t, STRIDE // 2) for t in (planes, activation))
    contrast = (coarse - filters.box_mean(coarse, 2)).abs()
    weight = filters.box_mean(contrast, 2) + 1e-6
    return (cells * weight).sum((1, 2, 3)) / weight.sum((1, 2, 3))
