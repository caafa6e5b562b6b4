"""Blind deblurring with a learned discriminative prior, after Li et al. (CVPR 2018).

The names in `__all__` are the public interface. Every module below this one is private.
"""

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
