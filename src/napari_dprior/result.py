"""What the public functions return, report and raise."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, kw_only=True)
class PsfByDepth:
    """A 3D PSF that varies with depth. `deconvolve` and `save_kernel` take one.

    Between two of the planes the PSF is interpolated, and beyond the outermost it stays the same.

    Attributes
    ----------
    psfs : ndarray
        ``(n, d, h, w)``, the PSF of a point in each of the planes. Any leading axes count volumes.
    planes : sequence of float
        ``n`` rising indices along the stack's z axis.

    Examples
    --------
    >>> by_depth = PsfByDepth(psfs=np.arange(2.0).reshape(2, 1, 1, 1), planes=[0, 40])
    >>> by_depth.at(10).item()
    0.25
    """

    psfs: NDArray[np.float32] = field(repr=False)
    planes: Sequence[float]

    def __post_init__(self) -> None:
        psfs, planes = np.asarray(self.psfs, np.float32), np.asarray(self.planes, float)
        if psfs.ndim < 4 or not psfs.size or planes.shape != psfs.shape[-4:-3]:
            raise ValueError(
                f"psfs has shape {psfs.shape} and planes {planes.shape}. Give (n, d, h, w), and "
                "the n planes that they belong to."
            )
        if not (np.isfinite(planes).all() and (np.diff(planes) > 0).all()):
            raise ValueError(f"planes is {planes.tolist()}. Give them in rising order.")
        object.__setattr__(self, "psfs", psfs)
        object.__setattr__(self, "planes", tuple(planes.tolist()))

    def at(self, plane: float | None = None) -> NDArray[np.float32]:
        """Return the PSF of one plane; by default of that midway between the outermost."""
        plane = (self.planes[0] + self.planes[-1]) / 2 if plane is None else plane
        shares = [np.interp(plane, self.planes, one) for one in np.eye(len(self.planes))]
        return np.asarray(np.tensordot(shares, self.psfs, (0, -4)), np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class DeblurResult:
    """The outcome of `deblur`.

    For a stack, the probabilities, `verdict`, `reason`, `notices`, `blur_kind`, `blur_size` and
    `gamma` are arrays with an entry for each plane. So are `kernel`, `poses` and `pose_weights`,
    unless `shared_kernel` is True. In 3D all but `gamma` have an entry for each volume, with any
    `channel_axis` last, and so have `optics`, `aberrations` and `psf_widths`.

    Attributes
    ----------
    latent : array
        The sharp image: float32, in the input's shape and units. Dask for lazy input.
    kernel : ndarray
        ``(h, w)`` with odd sides and sum 1, such that the input is about
        ``convolve(latent, kernel)``. In non-uniform mode ``(rows, cols, h, w)``: a kernel for
        each of the equal cells of the image. In 3D ``(d, h, w)``, the PSF of the middle depth.
        The identity if the image comes back unchanged.
    activation : array
        The input's C9 map, enlarged to the input's pixels and without its channel axis.
        Positive where the classifier sees blur. In 3D it has the input's shape.
    residual : array
        The input less the blur of `latent`, in standard deviations of the noise: float32, in
        the input's shape. It looks like noise of size 1 wherever the data supports the result.
        0 for pixels that come back unchanged, and NaN for missing ones.
    probability_before, probability_after : float
        The classifier's probability that the input, and `latent`, are blurred.
    verdict : {"deblurred", "already sharp", "unreliable", "left alone"}
        Unless it is "deblurred" or the run was forced, `latent` equals the input. What is no
        fluorescence volume is "left alone" in 3D.
    pooled : int
        How many images were pooled for the kernel that this one shares. 0 if it has its own.
    reason : str
        The verdict's grounds, in a sentence.
    notices : list of dict
        The same as data: each has a "code", and the values that its sentence names.
    blur_kind : str
        What was removed: "diffraction", "defocus", "aberration", "Gaussian", "lens" (one of
        those four, where the image does not tell which), "drift", "irregular" (a free shape,
        such as camera shake), "varying" (in non-uniform mode), or "none".
    blur_size : float
        In pixels. For a lens, a disc or a Gaussian, the width that holds half the light, which
        in focus is the full width at half maximum. For a trail, the whole length.
    gamma : float
        The power that turned the values into light for the restoration; 1 if they were linear.
    poses : ndarray or None
        In non-uniform mode, ``(n, 3)``: the roll in radians, and the shift of the image's
        middle down and across, in pixels.
    pose_weights : ndarray or None
        ``(n,)``, the share of the exposure spent in each pose.
    optics : dict or None
        In 3D, the keys of `Optics`: each as it was given, or else as fitted. A setting that the
        stack cannot decide is None.
    aberrations : dict or None
        In 3D, the Zernike terms from "astigmatism", "oblique astigmatism", "coma x", "coma y" and
        "spherical" on, in radians of root mean square phase. What the depth adds is not in them.
    psf_widths : ndarray or None
        In 3D, the PSF's full widths at half maximum along z, y and x, in voxels.
    psf_by_depth : PsfByDepth or None
        In 3D, the PSFs that were removed, if any varies with depth. It has `kernel`'s leading axes.
    plane_gains : ndarray or None
        In 3D, how brightly each plane was lit, along a last axis. The stack was divided by these.
        0 marks a plane that was blank or unlit, and is returned as it was.
    plane_shifts : ndarray or None
        In 3D, if planes had moved sideways: how far each had, down and across in pixels, along two
        last axes. `latent` has them moved back.
    repairs : dict
        What was mended before the blur was removed, with an entry for each plane or volume of a
        stack. "hot_pixels" counts those that were replaced, in the most detailed part of a large
        image. "stripes", "flicker", "filtered", "cut_at_zero", "jitter" and "psf_mirrored" are
        true or false, and "unlit_planes" is a count. "kernel_scale" is under 1 if a given kernel
        was narrowed to fit.
    iterations : int or None
        How many the classic restoration ran, with an entry for each plane or volume of a stack;
        the most, if channels share a kernel. None for the learned restoration.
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
    pooled: Any = 0
    notices: Any = field(default=None, repr=False)
    optics: Any = field(default=None, repr=False)
    aberrations: Any = field(default=None, repr=False)
    psf_widths: Any = field(default=None, repr=False)
    psf_by_depth: PsfByDepth | None = field(default=None, repr=False)
    iterations: Any = field(default=None, repr=False)
    plane_gains: Any = field(default=None, repr=False)
    plane_shifts: Any = field(default=None, repr=False)
    repairs: Any = field(default=None, repr=False)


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
        ``(n, 3)``, the z, y and x of the beads that were used.
    rejected : int
        How many more were found, but were clumped, crowded, saturated or cut by the border.
    rejected_beads : ndarray
        ``(rejected, 3)``, their z, y and x.
    expected_widths : tuple of float or None
        The widths that flawless optics would give, if the optics are known.
    aberrations : dict
        The fitted Zernike terms, as in `DeblurResult`.
    modality : str
        As given, or else the one that fits best.
    """

    psf: NDArray[np.float32] = field(repr=False)
    widths: tuple[float, float, float]
    beads: NDArray[np.float64] = field(repr=False)
    rejected: int
    rejected_beads: NDArray[np.float64] = field(
        default_factory=lambda: np.empty((0, 3)), repr=False
    )
    expected_widths: tuple[float, float, float] | None = None
    aberrations: dict[str, float] = field(default_factory=dict, repr=False)
    modality: str = "widefield"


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
