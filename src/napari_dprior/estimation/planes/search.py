"""Find one kernel for a whole plane: as the network first sees it, and else from coarse to fine."""

import json
import logging
import os
from collections.abc import Callable

from torch import Tensor

from napari_dprior.estimation.planes import pyramid
from napari_dprior.estimation.planes.clues import Clues
from napari_dprior.estimation.planes.inference import coarser, rescaled
from napari_dprior.estimation.planes.looks import Finding, Looks
from napari_dprior.estimation.planes.reduction import informative
from napari_dprior.monitor import Monitor
from napari_dprior.operators import kernels

P = dict(
    crop=320, first=2, direct=4, avg=2, coarse=3, fine=4, l0=1, frame=45, ask=0.0, least=40, top=17
)
P.update(json.loads(os.environ.get("P", "{}")))
_LOG = logging.getLogger(__name__)
ALL: dict = {}


def search(clues: Clues, monitor: Monitor) -> Finding:
    """Return the finding whose restoration the network expects most of."""
    found = {"direct": direct(clues, monitor.span(0, 0.3))}
    found["pyramid"] = coarse_to_fine(clues, monitor.span(0.3, 0.6))
    if P["l0"]:
        start = pyramid.grown(clues.level, clues.max_size, monitor.span(0.6, 0.9))
        found["l0"] = refined(clues, start, monitor.check)
    ALL.clear()
    ALL.update(found)
    return min(found.values(), key=lambda one: float(one.opinion.regret))


def direct(clues: Clues, monitor: Monitor) -> Finding:
    looks = _looks_at(clues, 0, P["frame"], monitor.check)
    start = looks.first(P["frame"], P["first"])
    return Finding.mean(looks.repeated(start, P["direct"])[-P["avg"] :])


def coarse_to_fine(clues: Clues, monitor: Monitor) -> Finding:
    top, side = 0, min(clues.level.observed.shape)
    while clues.max_size >> top > P["top"] and side >> top + 1 >= P["least"]:
        top += 1
    top = max(top, 1)
    size = max(11, min(clues.max_size >> top, 23)) | 1
    kernel = _looks_at(clues, top, size, monitor.check).first(size)[0]
    for halvings in range(top, 0, -1):
        looks = _looks_at(clues, halvings, len(kernel), monitor.check)
        found = looks.repeated(kernel[None], P["coarse"])[-1]
        size = _frame_for(
            found.likeliest[0], 2, clues.max_size >> halvings - 1, 29 if halvings == 1 else 17
        )
        kernel = rescaled(found.likeliest[None], 2, size)[0, 0]
        monitor.report(0.5**halvings, kernel, found.latent)
    return refined(clues, kernel, monitor.check)


def refined(clues: Clues, kernel: Tensor, check: Callable[[], None]) -> Finding:
    size = _frame_for(kernel, 1, clues.max_size, 29)
    start = rescaled(kernel[None, None], 1, size)[0]
    return Finding.mean(_looks_at(clues, 0, size, check).repeated(start, P["fine"])[-P["avg"] :])


def _frame_for(kernel: Tensor, factor: int, most: int, least: int) -> int:
    """Return a side that holds a magnified kernel, and lets its ends grow."""
    core = kernel * (kernel > 0.02 * kernel.max())
    reach = (kernels.bounds(core, 0.005) - kernels.centroid(kernel)).abs().max().item()
    return max(least, min(most + 8, 2 * round(1.15 * factor * reach + 4))) // 4 * 4 + 1


def _looks_at(clues: Clues, halvings: int, size: int, check: Callable[[], None]) -> Looks:
    observed = clues.level.observed
    for _ in range(halvings):
        observed = coarser(observed)
    return clues.looks(informative(observed, max(P["crop"], 5 * size)), halvings, check)
