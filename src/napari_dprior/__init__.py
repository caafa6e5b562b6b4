"""Blind deblurring with a learned discriminative prior, after Li et al. (CVPR 2018).

The names in `__all__` are the public interface. Every module below this one is private.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_dprior.api import (
        blur_map,
        deblur,
        deblur_files,
        deconvolve,
        psf_from_beads,
        psf_from_optics,
    )
    from napari_dprior.io.kernel_file import load_kernel, save_kernel
    from napari_dprior.io.record import VERSION as __version__  # noqa: N811
    from napari_dprior.optics import Optics
    from napari_dprior.progress import CancelledError, Progress
    from napari_dprior.reports.gain import Gain, Widths, measure_gain
    from napari_dprior.result import BlurMap, DeblurResult, MeasuredPsf, PsfByDepth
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
    "deblur_files",
    "deblur_layer",
    "deconvolve",
    "load_kernel",
    "measure_gain",
    "psf_from_beads",
    "psf_from_optics",
    "save_kernel",
]


def __getattr__(name: str) -> object:
    """Import the public names when one is first used, so that training needs no file formats."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from napari_dprior import api, optics, progress, result
    from napari_dprior.io import kernel_file, record
    from napari_dprior.reports import gain
    from napari_dprior.viewer import layers

    homes = optics, progress, result, api, api, kernel_file, gain, layers
    public = {key: value for home in homes for key, value in vars(home).items() if key in __all__}
    globals().update(public, __version__=record.VERSION)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
