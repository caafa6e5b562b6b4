"""Blind deblurring with a learned discriminative prior, after Li et al. (CVPR 2018).

The names in `__all__` are the public interface. Every module below this one is private.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_dprior.api import blur_map, deblur, deconvolve, psf_from_beads, psf_from_optics
    from napari_dprior.formats.kernel_file import load_kernel, save_kernel
    from napari_dprior.formats.record import VERSION as __version__  # noqa: N811
    from napari_dprior.optics import Optics
    from napari_dprior.reports.gain import Gain, Widths, measure_gain
    from napari_dprior.result import (
        BlurMap,
        CancelledError,
        DeblurResult,
        MeasuredPsf,
        Progress,
        PsfByDepth,
    )
    from napari_dprior.viewer.layers import deblur_layer

__all__ = [
    "BlurMap",
    "CancelledError",
    "DeblurResult",
    "Gain",
    "MeasuredPsf",
    "Optics",
    "Progress",
    "PsfByDepth",
    "Widths",
    "__version__",
    "blur_map",
    "deblur",
    "deblur_layer",
    "deconvolve",
    "load_kernel",
    "measure_gain",
    "psf_from_beads",
    "psf_from_optics",
    "save_kernel",
]

_HOMES = ("optics", "result", "api", "formats.kernel_file", "reports.gain", "viewer.layers")


def __getattr__(name: str) -> object:
    """Import a public name when it is first used, so that training needs only torch and SciPy."""
    if name == "__version__":
        return importlib.import_module("napari_dprior.formats.record").VERSION
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := importlib.import_module(f"napari_dprior.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
