"""What the public functions return, report and raise."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


class CancelledError(Exception):
    """The `cancel` event was set, and the run stopped with no result."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """One report to the `progress` callback.

    Attributes
    ----------
    fraction : float
        The share of the work that is done, rising from 0 to 1.
    kernel : ndarray or None
        The kernel, or grid of kernels, when a level of the pyramid has just finished.
    latent : ndarray or None
        That level's working image: grey, of about unit contrast, and perhaps a crop.
    """

    fraction: float
    kernel: NDArray[np.float32] | None = None
    latent: NDArray[np.float32] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class DeblurResult:
    """The outcome of `deblur`.

    For a stack, the probabilities, `verdict`, `reason`, `blur_kind`, `blur_size` and `gamma` are
    arrays with an entry for each plane. So are `kernel`, `poses` and `pose_weights`, unless the
    kernel is shared. In 3D all but `gamma` have an entry for each volume, with any
    `channel_axis` last, and so have `optics`, `aberrations` and `psf_widths`.

    Attributes
    ----------
    latent : array
        The sharp image: float32, in the input's shape and units. Dask for lazy input.
    kernel : ndarray
        ``(h, w)`` with odd sides and sum 1, such that the input is about
        ``convolve(latent, kernel)``. In non-uniform mode ``(rows, cols, h, w)``: a kernel for
        each of the equal cells of the image. In 3D ``(d, h, w)``, the PSF. The identity if the
        image comes back unchanged.
    activation : array
        The input's C9 map, enlarged to the input's pixels and without its channel axis.
        Positive where the classifier sees blur. In 3D it has the input's shape.
    residual : array
        The input less the blur of `latent`, in standard deviations of the noise: float32, in
        the input's shape. It looks like noise of size 1 wherever the data supports the result.
        0 for pixels that come back unchanged, and NaN for missing ones.
    probability_before, probability_after : float
        The classifier's probability that the input, and `latent`, are blurred.
    verdict : {"deblurred", "already sharp", "unreliable"}
        Unless it is "deblurred" or the run was forced, `latent` equals the input.
    reason : str
        The verdict's grounds, in a sentence.
    blur_kind : str
        What was removed: "diffraction", "defocus", "aberration", "Gaussian", "drift",
        "irregular" (a free shape, such as camera shake), "varying" (in non-uniform mode),
        or "none".
    blur_size : float
        In pixels. For a lens or a Gaussian, the width that holds half the light, which in
        focus is the full width at half maximum. For a disc or a trail, the whole length.
    gamma : float
        The power that turned the values into light for the restoration; 1 if they were linear.
    poses : ndarray or None
        In non-uniform mode, ``(n, 3)``: the roll in radians, and the shift of the image's
        middle down and across, in pixels.
    pose_weights : ndarray or None
        ``(n,)``, the share of the exposure spent in each pose.
    optics : dict or None
        In 3D, the keys of `Optics`: as given, with `na` and `modality` as fitted. A setting that
        the stack cannot decide is None.
    aberrations : dict or None
        In 3D, "astigmatism", "oblique astigmatism", "coma x", "coma y" and "spherical", in
        radians of root mean square phase.
    psf_widths : ndarray or None
        In 3D, the PSF's full widths at half maximum along z, y and x, in voxels.
    options : dict
        Keywords that repeat the run: ``deblur(image, **result.options)``.
    """

    latent: Any = field(repr=False)
    kernel: NDArray[np.float32] = field(repr=False)
    activation: Any = field(repr=False)
    probability_before: Any
    probability_after: Any
    verdict: Any
    reason: Any
    poses: NDArray[np.float32] | None = field(repr=False)
    pose_weights: NDArray[np.float32] | None = field(repr=False)
    options: dict[str, Any] = field(repr=False)
    residual: Any = field(default=None, repr=False)
    blur_kind: Any = "none"
    blur_size: Any = 0.0
    gamma: Any = 1.0
    optics: Any = field(default=None, repr=False)
    aberrations: Any = field(default=None, repr=False)
    psf_widths: Any = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasuredPsf:
    """The outcome of `psf_from_beads`.

    Attributes
    ----------
    psf : ndarray
        ``(d, h, w)`` with odd sides and sum 1, centred and free of background.
    widths : tuple of float
        Its full widths at half maximum along z, y and x, in voxels.
    beads : ndarray
        ``(n, 3)``, the z, y and x of the beads that were averaged.
    rejected : int
        How many more were found, but were clumped, crowded, saturated or cut by the border.
    """

    psf: NDArray[np.float32] = field(repr=False)
    widths: tuple[float, float, float]
    beads: NDArray[np.float64] = field(repr=False)
    rejected: int


@dataclass(frozen=True, eq=False, kw_only=True)
class BlurMap:
    """The outcome of `blur_map`. For a stack, the numbers are arrays over the planes.

    Attributes
    ----------
    activation : array
        The C9 map, as in `DeblurResult`.
    probability : float
        The probability that the image is blurred.
    score : float
        The probability's logit, which still ranks planes where the probability is 0 or 1.
        The sharpest plane has the lowest score. It is infinite for a blank plane, for one that
        is mostly noise beside the stack's best and, in a stack with one leading axis, for one
        that is nearly empty. So give `blur_map` one focus series at a time.
    """

    activation: Any = field(repr=False)
    probability: Any
    score: Any
